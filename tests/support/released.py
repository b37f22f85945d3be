"""The code of the first release, from this repository's history."""

import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.support.installs import ROOT

COMMIT = "81b81dd8080cc21dd72d929bd37296ed0c538b9e"

# Its own HTTP server needs a C extension that is no longer installed, so uvicorn serves it.
_SERVE = """
import asyncio, os, socket, sys, time
import uvicorn
from checkerq import config
from checkerq.cli.node import Node
from checkerq.storage.engine.pool import Pool

assert not hasattr(Pool, "track")
set_fence = Pool.set_fence

async def hang_once_fenced(*arguments):
    await set_fence(*arguments)
    print("The move hangs.", flush=True)
    await asyncio.Future()

Pool.set_fence = hang_once_fenced
listener = socket.create_server(("127.0.0.1", 0))
node = Node(config.load(None, os.environ, {}), time.time)
print(f"checkerq is serving http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
uvicorn.Server(uvicorn.Config(node, interface="asgi3", log_level="critical")).run([listener])
"""
COMMAND = (sys.executable, "-P", "-c", _SERVE)


def source():
    """The folder that holds that release's `checkerq` package."""
    folder = ROOT / ".cache" / f"release-{COMMIT[:7]}"
    if not folder.exists():
        git = subprocess.run(["git", "archive", COMMIT, "checkerq"], cwd=ROOT, capture_output=True)
        if git.returncode:
            pytest.skip("This checkout does not have the history of the first release.")
        folder.parent.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=folder.parent))
        with tarfile.open(fileobj=io.BytesIO(git.stdout)) as archive:
            archive.extractall(partial, filter="data")
        try:
            partial.rename(folder)
        except OSError:  # Another test process was quicker.
            shutil.rmtree(partial)
    return folder
