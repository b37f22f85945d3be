"""ReCodEx's headers as requirements and capabilities."""

import re
from collections import defaultdict

from checkerq.grading import requirements
from checkerq.transport.recodex.frames import Headers, Init

_META = "meta."
_MAX_DESCRIPTION = 100


def meta(headers: Headers) -> dict[str, str]:
    return {name.removeprefix(_META): text for name, text in headers if name.startswith(_META)}


def requires(headers: Headers) -> dict[str, object]:
    wanted: defaultdict[str, list[object]] = defaultdict(list)
    for name, text in headers:
        if not name.startswith(_META):
            wanted[name].append(text.split("|") if name == "hwgroup" else _value(name, text))
    return {name: requirements.all_of(parts) for name, parts in wanted.items()}


def capabilities(init: Init) -> dict[str, object]:
    offered: defaultdict[str, list[object]] = defaultdict(list)
    for name, text in sorted({("hwgroup", init.hwgroup), *init.headers}):
        offered[name].append(_value(name, text))
    return {name: values if len(values) > 1 else values[0] for name, values in offered.items()}


def checker_name(init: Init) -> str:
    """The name includes a digest, because different workers often share one description."""
    digest = requirements.digest(capabilities(init))
    description = "".join(filter(str.isprintable, init.description))[:_MAX_DESCRIPTION]
    return f"{description or 'worker'} ({digest})"


def _value(name: str, text: str) -> object:
    # As a number, it is met by any offer that is at least as large.
    return int(text) if name == "threads" and re.fullmatch("[0-9]{1,9}", text) else text
