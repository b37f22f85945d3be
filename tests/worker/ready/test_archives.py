import io
import tarfile
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkerq.worker.ready import archives
from checkerq.worker.ready.archives import BadArchive
from tests.support.graders import seeded, zipped

LIMIT = 10_000
_PARTS = st.sampled_from(["a", "b", "é", "..", ".", "", "-x", "C:", "x" * 300, "a\\b"])
FILES = st.dictionaries(
    st.lists(_PARTS, max_size=3).map(lambda parts: "/".join([*parts, "f"])),
    st.binary(max_size=20),
    max_size=5,
)


def tarred(files, links=(), mode="w:gz"):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode=mode) as tar:
        for name, kind, target in links:
            info = tarfile.TarInfo(name)
            info.type, info.linkname = kind, target
            tar.addfile(info)
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return data.getvalue()


PACKERS = st.sampled_from([zipped, tarred, lambda files: tarred(files, mode="w")])


def unpack(data):
    """Give the files and the notes, and check that nothing was written anywhere else."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "up/two/three/target")).mkdir(parents=True)
        (archive := Path(name, "archive")).write_bytes(data)
        try:
            notes = archives.unpack(archive, folder, LIMIT)
        finally:
            written = [p for p in Path(name, "up").rglob("*") if p.is_symlink() or not p.is_dir()]
            assert all(folder in path.parents and not path.is_symlink() for path in written)
            assert sum(path.stat().st_size for path in written) <= LIMIT
        return {str(path.relative_to(folder)): path.read_bytes() for path in written}, notes


@seeded
@given(FILES, PACKERS)
def test_every_file_arrives_inside_the_folder_whatever_its_name(files, pack):
    meant = {name.replace("\\", "/").removeprefix("./"): data for name, data in files.items()}
    unpacked, notes = unpack(pack(files))
    assert sorted(unpacked.values()) == sorted(meant.values())
    assert len(notes) == len(meant.keys() - unpacked.keys())


@seeded
@given(
    FILES,
    PACKERS,
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4),
    st.integers(0, 40),
)
def test_a_damaged_archive_is_unpacked_or_refused(files, pack, changes, cut):
    data = bytearray(pack(files))
    for place, value in changes:
        data[place % len(data)] = value
    with suppress(BadArchive):
        unpack(bytes(data[: len(data) - cut]))


def test_links_are_left_out_and_never_written_through():
    links = [("out", tarfile.SYMTYPE, ".."), ("hard", tarfile.LNKTYPE, "../../../../archive")]
    files, notes = unpack(tarred({"out/x": b"1"}, links))
    assert (files, len(notes)) == ({"out/x": b"1"}, 2)


def test_macos_and_windows_archives_lose_their_clutter_and_keep_their_names():
    mac = zipped({"hw/rXXsumXX.py": "1", "__MACOSX/hw/._a": "", "hw/.DS_Store": ""})
    assert unpack(mac.replace(b"rXXsumXX", "résumé".encode())) == ({"hw/résumé.py": b"1"}, [])
    windows = zipped({"hw\\": "", "hw\\cafX.c": "1", "hw\\Thumbs.db": ""})
    assert unpack(windows.replace(b"cafX", "café".encode("cp437"))) == ({"hw/café.c": b"1"}, [])


def test_size_count_and_passwords_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(archives, "MAX_FILES", 3)
    locked = bytearray(zipped({"a": ""}))
    locked[locked.index(zipfile.stringCentralDir) + 8] |= 1
    for data, words in [
        (zipped({"a": bytes(LIMIT), "b": "1"}), "more than 10000 bytes"),
        (tarred({"a": bytes(100 * LIMIT)}), "more than 10000 bytes"),
        (zipped(dict.fromkeys("abcd", "")), "more than 3 files"),
        (zipped({"a/b/c/d/e": ""}), "more than 3 files"),
        (locked, "password"),
        (b"print(1)", "not a zip or tar"),
    ]:
        with pytest.raises(BadArchive, match=words):
            unpack(data)
