"""Third-party programs, each in an environment of its own under .cache/."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
import venv
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[2]
_CACHE = ROOT / ".cache"


def installed(*pip_arguments: str) -> Path:
    """The folder of a virtual environment that holds these packages."""

    def make(folder: Path) -> None:
        venv.create(folder, symlinks=True)
        pip = [sys.executable, "-m", "pip", "--python", f"{folder}/bin/python", "install"]
        # Few of the modules are ever imported, and Python compiles those when they are.
        subprocess.run([*pip, "--quiet", "--no-compile", *pip_arguments], check=True)

    return _made_once((sys.version, pip_arguments), make)


def from_conda_forge(package: str) -> Path:
    """The folder of a conda environment that holds this package. It needs micromamba."""

    def make(folder: Path) -> None:
        create = ["micromamba", "create", "--quiet", "--yes", "--prefix", str(folder)]
        create += ["--root-prefix", str(_CACHE / "conda")]
        subprocess.run([*create, "--override-channels", "-c", "conda-forge", package], check=True)

    return _made_once(package, make)


def _made_once(contents: object, make: Callable[[Path], None]) -> Path:
    digest = hashlib.sha256(repr(contents).encode()).hexdigest()[:12]
    folder = _CACHE / f"env-{digest}"
    _CACHE.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            shutil.rmtree(folder, ignore_errors=True)
            make(folder)
            (folder / "ready").touch()
    return folder
