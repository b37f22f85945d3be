"""Third-party programs, each in an environment of its own under .cache/."""

import fcntl
import hashlib
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]


def installed(*pip_arguments: str) -> Path:
    """The folder of a virtual environment that holds these packages. It is made once."""
    digest = hashlib.sha256(repr((sys.version, pip_arguments)).encode()).hexdigest()[:12]
    folder = ROOT / ".cache" / f"env-{digest}"
    folder.parent.mkdir(exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            venv.create(folder, clear=True, symlinks=True)
            pip = [sys.executable, "-m", "pip", "--python", f"{folder}/bin/python", "install"]
            # Few of the modules are ever imported, and Python compiles those when they are.
            subprocess.run([*pip, "--quiet", "--no-compile", *pip_arguments], check=True)
            (folder / "ready").touch()
    return folder
