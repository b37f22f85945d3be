"""Checks the folder in which uploads wait."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from checkerq.config import Config
from checkerq.core.uploads import SPARE_DISK_BYTES, spool_folder
from checkerq.errors import BadSetting

_MOUNTS = Path("/proc/self/mounts")


def check_spool(config: Config) -> None:
    folder = spool_folder(config)
    if config.spool and not (os.access(folder, os.W_OK | os.X_OK) and folder.is_dir()):
        raise BadSetting(f"spool must be a folder that this user may write, and {folder} is not.")


def spool_warnings(config: Config) -> list[str]:
    folder, advice = spool_folder(config), "Set `spool` to a folder on a larger disk."
    with suppress(OSError):
        if _file_system(folder.resolve()) in ("tmpfs", "ramfs"):
            return [f"Uploads wait in {folder}, which is kept in memory. {advice}"]
    with suppress(OSError):
        needed = config.grading.max_total_file_bytes + SPARE_DISK_BYTES
        if shutil.disk_usage(folder).free < needed:
            return [f"Uploads wait in {folder}, which has no room for the largest one. {advice}"]
    return []


def _file_system(folder: Path) -> str | None:
    """The type of the file system that holds the folder. Only Linux has this list."""
    lines = map(str.split, _MOUNTS.read_text(errors="replace").splitlines())
    kinds = {Path(line[1].replace("\\040", " ")): line[2] for line in lines}
    return next((kinds[path] for path in (folder, *folder.parents) if path in kinds), None)
