from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from checkerq import turns
from checkerq.core import uploads
from checkerq.core.uploads import Spool, Upload
from checkerq.errors import Unavailable


async def test_one_projects_open_uploads_leave_room_for_another(monkeypatch):
    size, held = uploads.CHUNK_BYTES, []
    monkeypatch.setattr(uploads, "_LARGE_BYTES", size)

    def disk_usage(_):
        return SimpleNamespace(free=uploads.SPARE_DISK_BYTES + (10 - len(held)) * size)

    async def upload(project):
        turns.project.set(project)
        spool = stack.enter_context(closing(Spool()))
        held.append(await spool.add("", Upload.of("", bytes(size)).chunks()))

    monkeypatch.setattr(uploads.shutil, "disk_usage", disk_usage)
    with ExitStack() as stack:
        for _ in range(5):
            await upload("greedy")
        with pytest.raises(Unavailable, match="No space"):
            await upload("greedy")
        await upload("other")
