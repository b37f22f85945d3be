"""Drives the LMS's own code, in its own environment: `lms_client.py ACTION`, with JSON in and out.

The modules under test are unchanged. The packages around them would import the whole platform.
"""

import importlib
import importlib.util
import json
import sys
import types
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import MagicMock

CAPA = "xblocks_contrib.problem.capa"
FOR_OTHER_PROBLEM_TYPES = (
    *("calc", "django.utils", "lxml.html.soupparser", "nh3", "numpy", "pyparsing", "random2"),
    *("shapely.geometry", "symmath", "xblocks_contrib.problem.markup", f"{CAPA}.safe_exec"),
)


def load(module):
    root = Path(importlib.util.find_spec("xblocks_contrib").origin).parent
    for name, folder in (("xblocks_contrib", root), ("xblocks_contrib.problem", root / "problem")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder)]
    return importlib.import_module(f"{CAPA}.{module}")


def submit(url, login, callback, body, files):
    client = load("xqueue_interface")
    header = client.make_xheader(callback, client.make_hashkey(1), "jobs")
    interface = client.XQueueInterface(url, login, ("front", "proxy"), block=MagicMock())
    with ExitStack() as stack:
        uploads = [stack.enter_context(Path(name).open("rb")) for name in files]
        return header, interface.send_to_queue(header, body, uploads or None)


def parse(results):
    sys.modules.update({name: MagicMock() for name in FOR_OTHER_PROBLEM_TYPES})
    response = load("responsetypes").CodeResponse

    def parsed(text):
        try:
            return response._parse_score_msg(None, text)[:3]
        except ValueError:
            return [False, False, 0]  # The LMS answers the callback with 500.

    return list(map(parsed, results))


if __name__ == "__main__":
    json.dump({"submit": submit, "parse": parse}[sys.argv[1]](**json.load(sys.stdin)), sys.stdout)
