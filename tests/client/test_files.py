import io
import os
import pty
import subprocess
from contextlib import suppress

import msgspec
import pytest

from checkerq.client import Client, ClientError, Refused
from tests.support.server import CHECKERQ, environment
from tests.support.workers import output_of

LARGE = bytes(range(256)) * 20_000


def test_paths_open_files_and_pipes_are_sent_like_bytes(client, queue, tmp_path):
    (tmp_path / "a").write_bytes(b"path")
    opened = io.BytesIO(b"skipped, opened")
    opened.seek(9)
    reading, writing = os.pipe()
    os.write(writing, b"pipe")
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        files = {"path": tmp_path / "a", "opened": opened, "pipe": pipe, "text": "text"}
        sent = client.submit(queue, 1, files=files)
    assert {f.name: client.download(f).decode() for f in sent.files} == {n: n for n in files}
    with client.lease(queue) as lease:
        lease.succeed(1, {"log": tmp_path / "a"})
    assert output_of(client, client.get(sent.id)) == {"log": b"path"}


def test_a_name_does_not_change_how_large_a_file_may_be(client, queue, tmp_path):
    name = " prédictions; \"%41\\\r\n'.csv "
    (file,) = client.submit(queue, 1, files={name: LARGE}).files
    client.download_to(file, tmp_path / "copy")
    assert (file.name, (tmp_path / "copy").read_bytes() == LARGE) == (name, True)


def test_a_damaged_download_leaves_the_path_as_it_was(client, queue, tmp_path):
    (file,) = client.submit(queue, 1, files={"a": b"new"}).files
    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(ClientError, match="damaged"):
        client.download_to(msgspec.structs.replace(file, sha256="0" * 64), tmp_path / "a")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_what_cannot_be_sent_is_named(client, queue, tmp_path):
    growing = tmp_path / "growing"
    growing.write_bytes(bytes(300_000))
    for files, words in (
        ({"a": tmp_path / "absent"}, "'a' cannot be read: No such file"),
        ({"a": io.StringIO()}, "binary file"),
        ({"\udcff": b""}, "not valid Unicode"),
        ({"": b""}, "1 to 255 characters"),
        ({"a": growing}, "changed its size"),
    ):
        with pytest.raises(ClientError, match=words):
            client.submit(queue, 1, files=files, progress=lambda *_: os.truncate(growing, 400_000))
    assert client.lease(queue, wait=0) is None


def test_a_file_that_is_too_large_is_refused_before_it_is_sent(shared_server, queue):
    shared_server.client().patch(f"/checker/v1/queue/{queue}", json={"max_file_bytes": 1000})
    steps = []
    with Client(shared_server.url) as client, pytest.raises(Refused, match="at most 1000 bytes"):
        client.submit(queue, 1, files={"a": LARGE}, progress=lambda *step: steps.append(step))
    assert steps == []


def test_the_command_shows_a_bar_only_on_a_terminal(shared_server, queue):
    command = [*CHECKERQ, "submit", queue, __file__, "--url", shared_server.url]
    assert subprocess.run(command, env=environment(), capture_output=True).stderr == b""
    screen, terminal = pty.openpty()
    subprocess.run(command, env=environment(), stdout=subprocess.DEVNULL, stderr=terminal)
    os.close(terminal)
    shown = b""
    with os.fdopen(screen, "rb", 0) as lines, suppress(OSError):
        while more := lines.read(1000):
            shown += more
    assert b"Sending" in shown
    assert b"100%" in shown
