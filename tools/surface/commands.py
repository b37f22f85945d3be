"""Commands, with their arguments and flags."""

import json
from typing import Any

import click

from tools.surface import Facts, Members, Surface, stated


def describe() -> Surface:
    from checkerq.cli import main

    return describe_command(click.Context(main, info_name="checkerq", **main.context_settings))


def describe_command(context: click.Context) -> Surface:
    """The command and all the commands under it."""
    command = context.command
    members: Members = {}
    parameters = [parameter.to_info_dict() for parameter in command.get_params(context)]
    arguments = [info for info in parameters if info["param_type_name"] == "argument"]
    for number, info in enumerate(arguments, 1):
        members[f"argument {number}"] = _facts(info)
    for info in parameters:
        if info not in arguments:
            first, *others = sorted(info["opts"], key=len, reverse=True)
            members[first] = _facts(info)
            for spelling in (*others, *info["secondary_opts"]):
                # Only one spelling counts as required, so that another may be added.
                members[spelling] = _facts(info | {"required": False})

    surface = {" ".join(_path(context)): members}
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if child := command.get_command(context, name):
                surface |= describe_command(click.Context(child, context, name))
    return surface


def _path(context: click.Context) -> list[str]:
    return [*(_path(context.parent) if context.parent else ()), str(context.info_name)]


def _facts(info: dict[str, Any]) -> Facts:
    kind, default, variables = info["type"], info["default"], info["envvar"]
    return stated(
        type=_type(info),
        required=info["required"],
        repeats=info["multiple"] or info["nargs"] == -1,
        values=info["nargs"] if info["nargs"] > 1 else None,
        default="(computed)" if callable(default) else json.loads(json.dumps(default, default=str)),
        environment=[variables] if isinstance(variables, str) else variables and list(variables),
        choices=list(kind["choices"]) if "choices" in kind else None,
        min=kind.get("min"),
        max=kind.get("max"),
    )


def _type(info: dict[str, Any]) -> str:
    """Only numbers are told apart from text, because the rest are checks on text."""
    if info.get("is_flag"):
        return "flag"
    numbers = {"Int": "integer", "Float": "number", "Duration": "number"}
    return numbers.get(info["type"]["param_type"].removesuffix("Range"), "text")
