"""Records a release's surface: `python -m tools.surface CHECKOUT > RECORD.json`."""

import json
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from tools.surface import Members, Surface, commands, names, routes, settings


@click.command()
@click.argument("checkout", type=click.Path(exists=True, resolve_path=True, path_type=Path))
def main(checkout: Path) -> None:
    """Print the surface of the checkerq in the folder CHECKOUT, for tests/compatibility/."""
    if not (checkout / "checkerq/__init__.py").is_file():
        raise click.UsageError(f"{checkout} is not a checkout of checkerq.")
    # This package imports checkerq only inside functions, so the checkout is the one it finds.
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)
    with TemporaryDirectory() as folder:
        parts = {
            "commands": commands.describe(),
            "settings": settings.describe(),
            "routes": routes.describe(Path(folder)),
            "names": names.describe(),
        }
    click.echo(_object({part: _surface(surface) for part, surface in parts.items()}, depth=0))


def _surface(surface: Surface) -> str:
    return _object({group: _members(surface[group]) for group in sorted(surface)}, depth=1)


def _members(members: Members) -> str:
    return _object({name: json.dumps(facts) for name, facts in members.items()}, depth=2)


def _object(rendered: dict[str, str], depth: int) -> str:
    """A JSON object with each key on its own line, so that one member takes one line."""
    indent = "  " * depth
    lines = ",\n".join(f"{indent}  {json.dumps(key)}: {text}" for key, text in rendered.items())
    return f"{{\n{lines}\n{indent}}}" if rendered else "{}"


if __name__ == "__main__":
    main()
