"""The `checkerq` command."""

from collections import UserDict
from importlib import import_module
from keyword import iskeyword
from typing import Any

import click

from checkerq.cli.output import printable
from checkerq.errors import BadSetting, Error

_HELP_FLAGS = {"help_option_names": ["-h", "--help"]}
_COMMANDS = (
    "serve",
    "submit",
    "marks",
    "worker",
    "grade",
    "demo",
    "check",
    "backup",
    "shrink",
    "recodex",
    "catalogue",
    "audit",
    "attention",
)
# The modules of these commands have plural names.
_RESOURCES = (
    "queue",
    "submission",
    "checker",
    "owner",
    "project",
    "account",
    "quota",
    "pool",
    "flavor",
    "challenge",
)
_MODULES = {name: name for name in _COMMANDS} | {name: f"{name}s" for name in _RESOURCES}
_MODULES["import"] = "importing"


class _LazyCommands(UserDict[str, Any]):
    """Imports a command when it is used, so that a server does not load the client and httpx."""

    def __getitem__(self, name: str) -> Any:
        module = self.data[name]
        return getattr(import_module(f"checkerq.cli.{module}"), module if iskeyword(name) else name)


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Error as error:
            click.echo(f"checkerq: {printable(error.for_operator)}", err=True)
            ctx.exit(2 if isinstance(error, BadSetting) else 1)


@click.group(cls=_Group, commands=_LazyCommands(_MODULES), context_settings=_HELP_FLAGS)
@click.version_option(package_name="checkerq")
def main() -> None:
    """A durable message queue server made for automated grading."""
