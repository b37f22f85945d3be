"""Finds the compilers and interpreters that a sandbox must show, wherever they are installed."""

import shutil
import site
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from checkerq.worker.runs import bubblewrap

_PYTHON_PARTS = ("bin", "lib", "lib64", "include", "share", "pyvenv.cfg")


@dataclass(frozen=True)
class Toolchain:
    paths: list[Path]
    programs: list[Path]
    """The folders to put first in an answer's PATH."""

    def has(self, program: str, search_path: str) -> bool:
        folders = [*self.programs, *map(Path, search_path.split(":"))]
        shown = [folder for folder in folders if any(map(folder.is_relative_to, self.paths))]
        return shutil.which(program, path=":".join(map(str, shown))) is not None


def find(programs: Iterable[str], given: Iterable[Path]) -> Toolchain:
    homes = [*given, *filter(None, map(_home_of, sorted(set(programs))))]
    # A virtual environment may be a project's own folder, so only its usual parts are shown.
    python = [Path(top, part) for top in {sys.prefix, sys.base_prefix} for part in _PYTHON_PARTS]
    if site.ENABLE_USER_SITE:
        python.append(Path(site.getusersitepackages()))
    paths = [*bubblewrap.system_paths(), *filter(Path.exists, python), *homes]
    folders = [Path(sys.executable).parent, *(home / "bin" for home in homes)]
    return Toolchain(paths, list(dict.fromkeys(filter(Path.is_dir, folders))))


def _home_of(program: str) -> Path | None:
    """The folder of a toolchain that is installed on its own, such as /opt/jdk-21."""
    if (found := shutil.which(program)) is None:
        return None
    real = Path(found).resolve()
    if any(map(real.is_relative_to, bubblewrap.SYSTEM)):
        return None
    if (real.parent / "rustup").exists() and program == "rustc":
        # This is only rustup's stand-in, and its folder may hold registry tokens.
        with suppress(OSError, subprocess.SubprocessError):
            printed = subprocess.check_output(
                [found, "--print", "sysroot"], text=True, timeout=60, stderr=subprocess.DEVNULL
            )
            return Path(printed.strip())
        return None
    home = real.parent.parent
    is_shared = Path.home().is_relative_to(home) or home.name in (".local", "opt", "srv")
    has_library = (home / "lib").is_dir() or (home / "pkg").is_dir()
    return home if real.parent.name == "bin" and has_library and not is_shared else None
