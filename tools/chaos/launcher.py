"""Runs `checkerq` with a clock that can be set wrong, relayed connections and planted bugs."""

import socket
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from tools.chaos.clocks import WallClock


class Launch(msgspec.Struct):
    bugs: Sequence[str]
    clock: str = ""
    relayed: Mapping[int, int] = {}
    """For each port of MongoDB, the relay's port that is used in its place."""

    @property
    def command(self) -> list[str]:
        return [sys.executable, "-m", "tools.chaos.launcher", msgspec.json.encode(self).decode()]


def _redirect(relayed: Mapping[int, int]) -> None:
    # A URI cannot do this, because a replica set tells its clients its members' own addresses.
    resolve = socket.getaddrinfo

    def redirected(host: Any, port: Any, *arguments: Any, **options: Any) -> Any:
        return resolve(host, relayed.get(port, port), *arguments, **options)

    socket.getaddrinfo = redirected


def _main(launch: Launch) -> None:
    if launch.clock:
        WallClock(Path(launch.clock)).install()
    _redirect(launch.relayed)
    # These are imported late, so that no module keeps a reference to the true clock.
    from checkerq.cli import main
    from tools.chaos.bugs import BUGS

    for name in launch.bugs:
        BUGS[name].plant()
    main(prog_name="checkerq")


if __name__ == "__main__":
    _main(msgspec.json.decode(sys.argv.pop(1), type=Launch))
