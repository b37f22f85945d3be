"""The parts of a `bwrap` command line that a grader's sandbox and an answer's share."""

from collections.abc import Iterable
from pathlib import Path

HOST_NAME = "sandbox"
SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64")
# The rest of /etc is left out because it may hold secrets, such as pip's and npm's passwords.
_SETTINGS = """
    etc/alternatives etc/ld.so.cache etc/localtime etc/timezone etc/os-release etc/mime.types
    etc/protocols etc/services etc/ssl/certs etc/ssl/openssl.cnf etc/crypto-policies etc/fonts
    etc/java* etc/.java etc/maven/m2.conf etc/maven/logging etc/python3.* etc/matplotlibrc etc/R
    etc/mono etc/php etc/octave* etc/ocamlfind.conf etc/texmf var/lib/texmf var/lib/ghc
"""


def system_paths() -> list[Path]:
    settings = [path for pattern in _SETTINGS.split() for path in Path("/").glob(pattern)]
    return [path for path in (*map(Path, SYSTEM), *settings) if path.exists()]


def identity_files(user: str, uid: int, gid: int, home: object) -> dict[str, str]:
    """The files of /etc with which a program looks up its own user and `localhost`."""
    return {
        "passwd": f"{user}:x:{uid}:{gid}::{home}:/bin/sh\n",
        "group": f"{user}:x:{gid}:\n",
        "hosts": f"127.0.0.1 localhost {HOST_NAME}\n::1 localhost\n",
    }


def outermost(paths: Iterable[Path]) -> list[Path]:
    found: list[Path] = []
    # This runs for every sandbox, and comparing parts is much faster than `is_relative_to`.
    for path in sorted(set(paths), key=lambda path: path.parts):
        if not (found and path.parts[: len(found[-1].parts)] == found[-1].parts):
            found.append(path)
    return found


def read_only(paths: Iterable[Path]) -> list[str]:
    words = []
    # A second mount inside the first fails if its target is a link.
    for path in outermost(paths):
        if str(path) in SYSTEM and path.is_symlink():
            words += ["--symlink", str(path.readlink()), str(path)]
        else:
            words += [*parent_of(path), "--ro-bind-try", str(path), str(path)]
    return words


def parent_of(path: Path) -> list[str]:
    """Left to itself, bubblewrap would make the missing folders so that only their owner enters."""
    return ["--dir", str(path.parent)] if len(path.parts) > 2 else []
