"""Repeated NAME=VALUE options."""

from collections.abc import Callable
from typing import Any

import click
import msgspec


def pairs_option(flag: str, name: str, help: str) -> Callable[..., Any]:
    """An option that gives a dict. Each value is parsed as JSON if possible, or kept as text."""
    return click.option(
        flag, name, metavar="NAME=VALUE", multiple=True, callback=parse_pairs, help=help
    )


def parse_pairs(
    context: click.Context, option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    parsed = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not (name and equals):
            raise click.BadParameter("it must be NAME=VALUE")
        try:
            parsed[name] = msgspec.json.decode(text)
        except (ValueError, RecursionError):
            parsed[name] = text
    return parsed
