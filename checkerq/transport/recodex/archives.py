"""Makes a submission's archive."""

import posixpath
import re
import time
import zipfile
from collections.abc import Collection
from pathlib import PurePosixPath

from checkerq.core.uploads import Spool, Upload
from checkerq.errors import Invalid, quoted

# Workers also run on Windows, where a backslash or a drive letter can also escape the folder.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\\]|(^|/)[A-Za-z]:")
_REGULAR_FILE = 0o100644 << 16


async def zipped(spool: Spool, folder: str, uploads: Collection[Upload]) -> Upload:
    """With no `folder`, the files are at the root of the archive."""
    _check_paths({upload.name for upload in uploads})
    with spool.appending() as file, zipfile.ZipFile(file, "w") as archive:
        if folder:
            archive.mkdir(folder, 0o755)
        for upload in uploads:
            entry = zipfile.ZipInfo(posixpath.join(folder, upload.name), time.gmtime()[:6])
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, _REGULAR_FILE
            entry.file_size = upload.size  # From this, zipfile knows whether ZIP64 is needed.
            with archive.open(entry, "w") as content:
                async for chunk in upload.chunks():
                    await spool.write(content, chunk)
    return spool.upload(folder, 0)


def _check_paths(paths: set[str]) -> None:
    for path in paths:
        if _UNSAFE.search(path) or not all(part.strip(". ") for part in path.split("/")):
            raise Invalid(f"The path {quoted(path)} must be relative, and stay in the archive.")
        if not paths.isdisjoint(map(str, PurePosixPath(path).parents)):
            raise Invalid(f"The path {quoted(path)} leads through another file.")
