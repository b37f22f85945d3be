"""Sizes and durations on the command line."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import click

from checkerq import units
from checkerq.errors import quoted

_LARGEST_SIZE = 1 << 62


class Duration(click.FloatRange):
    """A number of seconds, or text such as 5m."""

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "DURATION"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            value = units.parse_duration(str(value))
        except ValueError as error:
            # Python's other ways to write a number, such as 1e3 and inf, work too.
            with suppress(ValueError):
                if float(value) >= 0:
                    return super().convert(value, param, ctx)
            self.fail(str(error), param, ctx)
        return super().convert(value, param, ctx)


def size(context: click.Context, option: click.Parameter, text: str) -> int:
    """The callback of an option that takes at least one byte."""
    try:
        if count := units.parse_size(text):
            return min(count, _LARGEST_SIZE)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    raise click.BadParameter("it must be a size above 0")


def in_units(pairs: Mapping[str, Any], unit_of: Mapping[str, units.Unit]) -> dict[str, Any]:
    """The NAME=VALUE pairs, with each size and duration turned into its number."""
    numbers = dict(pairs)
    for name, value in pairs.items():
        if name in unit_of and isinstance(value, str):
            try:
                numbers[name] = unit_of[name].parse(value)
            except ValueError as error:
                raise click.UsageError(f"{name} is {quoted(value)}, but {error}.") from None
    return numbers
