"""`checkerq import xqueue`, on rows that the real XQueue wrote."""

import json
import os
import socket
import threading
from contextlib import closing
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pymysql
import pytest

from checkerq.errors import Unavailable
from tests.support import lms as xq
from tests.support.accounts import ACCOUNTS, add, caller
from tests.support.calls import ok

sqlite_only = pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)

MYSQL_URL = os.environ.get("CHECKERQ_TEST_MYSQL_URL")
WAITING = {
    "pulled": {},
    "é = '🎉'": {},
    "two files": {"résumé.py": b"\xff\0pass", "empty": b""},
    "many files": {f"{'long name ' * 18}{n}.py": str(n).encode() for n in range(5)},
}
ALL_NEW = "Submissions: 4 new, 0 here already, 0 refused."


async def grade_all(api):
    """Each answer that was waiting, with its files."""
    found = []
    for queue in ("openedx", "MITx/6.00x"):
        while pulled := await xq.pull(api, queue):
            text = json.loads(pulled["xqueue_body"])["student_response"]
            found.append((text, await xq.downloads(api, pulled)))
            assert await xq.put_result(api, pulled) == (0, "")
    await xq.deliver(api)
    assert len(dict(found)) == len(found)
    return dict(found)


def callback_of(row):
    return json.loads(row["xqueue_header"])["lms_callback_url"]


async def test_unretired_rows_are_graded_with_their_files_and_whole_urls(xqueue, api, lms):
    before = xqueue.database.read_bytes()
    assert ALL_NEW in await xqueue.run_import("--dry-run")
    assert (await grade_all(api), await api.node.accounts.page("", 9)) == ({}, [])
    assert ALL_NEW in await xqueue.run_import()
    assert await grade_all(api) == WAITING
    rows = [row for row in xqueue.tables["queue_submission"] if not row["retired"]]
    assert all(callback_of(row) != row["lms_callback_url"] for row in rows)
    told = {lms.url + post.path: post.form["xqueue_header"] for post in lms.posts}
    assert told == {callback_of(row): row["xqueue_header"] for row in rows}
    assert xqueue.database.read_bytes() == before


@sqlite_only
@pytest.mark.slow
async def test_users_log_in_as_before_however_short_their_passwords(xqueue, make_api):
    xqueue.configure(USERS={"lms": "never applied", "new": 42, "former": "disabled"})
    assert "Users: 3 new, 0 here already, 0 refused." in await xqueue.run_import()
    api = await make_api(ACCOUNTS | {"delivery.allow": "127.0.0.1"})
    for name, password in (("lms", "never applied"), ("former", "disabled")):
        assert (await xq.login(caller(api), name, password))[0] == 1
    for name, password in (("new", "42"), ("lms", "abc")):
        assert await xq.login(api, name, password) == (0, "Logged in")
    assert await grade_all(api) == WAITING


async def test_a_later_run_brings_only_what_is_new(xqueue, api, clock):
    xqueue.sql("DELETE FROM queue_submission WHERE id = 2")
    await xqueue.run_import()
    assert len(await grade_all(api)) == 3
    await api.node.accounts.remove("watcher")
    rotated, _ = await api.node.accounts.rotate("lms")
    await api.delete("/v2/queues/openedx")
    xqueue.insert("queue_submission", xqueue.tables["queue_submission"][1])
    assert "Submissions: 1 new, 3 here already" in await xqueue.run_import()
    assert await grade_all(api) == {"pulled": {}}
    assert await api.node.accounts.page("", 9) == [rotated]


@sqlite_only
async def test_a_run_that_was_cut_short_makes_nothing_twice(xqueue, api, monkeypatch):
    async def fail(*_):
        raise Unavailable("The store went away.")

    xqueue.sql("DELETE FROM auth_user")
    with monkeypatch.context() as patch:
        patch.setattr("checkerq.importing.receipts.Receipts.add", fail)
        assert "went away" in await xqueue.run_import(status=1)
    assert "Submissions: 3 new, 1 here already" in await xqueue.run_import()
    assert await grade_all(api) == WAITING


async def test_a_learners_newest_answer_wins_whenever_the_import_runs(xqueue, api):
    _, pulled, replaced, _, files, many = xqueue.tables["queue_submission"]
    await xq.submit(api, callback_of(pulled), xq.answer("sent before the import"), "openedx")
    await xqueue.run_import()
    await xq.submit(api, callback_of(files), xq.answer("sent after it"), "MITx/6.00x")
    # XQueue brings a replaced row back if the LMS refuses its grade.
    xqueue.sql("UPDATE queue_submission SET retired = 0 WHERE id = ?", replaced["id"])
    again = {"id": 7, "xqueue_body": xq.answer("sent to XQueue again"), "s3_keys": "{}"}
    xqueue.insert("queue_submission", many | again | {"s3_urls": "{}"})
    await xqueue.run_import()
    newest = {"sent before the import", "é = '🎉'", "sent after it", "sent to XQueue again"}
    assert (await grade_all(api)).keys() == newest


@sqlite_only
async def test_a_row_is_imported_after_the_deadline_but_not_over_a_newer_grade(xqueue, api):
    pulled = xqueue.tables["queue_submission"][1]
    newer = xq.answer("newer", student_info=json.loads(pulled["xqueue_body"])["student_info"])
    await xq.submit(api, callback_of(pulled), newer, "openedx")
    assert await grade_all(api) == {"newer": {}}
    ok(await api.patch("/checker/v1/queue/openedx", json={"closes": 1_600_000_000}), 204)
    assert ALL_NEW in await xqueue.run_import()
    assert (await grade_all(api)).keys() == WAITING.keys() - {"pulled"}


@sqlite_only
async def test_what_cannot_be_imported_is_named_and_can_be_imported_later(xqueue, api, tmp_path):
    moved = xqueue.media.rename(tmp_path / "moved")
    await add(api, "watcher", project="other")
    xqueue.sql("UPDATE auth_user SET is_active = 1")
    xqueue.sql("UPDATE queue_submission SET xqueue_header = '{\"cut' WHERE id = 2")
    printed = await xqueue.run_import(status=1)
    for line in (
        "User watcher: An account of this name exists in the project other.",
        "User former: Its password is not in USERS",
        "Submission 2 in openedx: Queue request has invalid format",
        "Submission 5 in MITx/6.00x: 'résumé.py' cannot be read from",
        "Submissions: 1 new, 0 here already, 3 refused.",
    ):
        assert line in printed
    guarded = await xqueue.run_import("--media", moved, status=1, CHECKERQ_AUTH="accounts")
    assert "Submission 5 in MITx/6.00x: lms_callback_url leads to a loopback" in guarded
    small = {"CHECKERQ_GRADING_MAX_FILE_BYTES": "5"}
    assert "at most 5 bytes" in await xqueue.run_import("--media", moved, status=1, **small)
    await xqueue.run_import("--media", moved, status=1)
    assert await grade_all(api) == {text: v for text, v in WAITING.items() if text != "pulled"}


@sqlite_only
async def test_files_in_object_storage_are_fetched_by_their_links(xqueue, api, tmp_path):
    xqueue.configure(MEDIA_ROOT=str(tmp_path / "nowhere"))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as bucket:
        threading.Thread(target=bucket.serve_forever, args=(0.01,), daemon=True).start()
        link = f'"http://127.0.0.1:{bucket.server_port}/media/'
        xqueue.sql("UPDATE queue_submission SET s3_urls = replace(s3_urls, '\"/media/', ?)", link)
        for path in xqueue.media.glob("*/*/*"):
            path.write_bytes(path.read_bytes().replace(b'"/media/', link.encode()))
        xqueue.media.rename(tmp_path / "away")
        assert "its link answers 404" in await xqueue.run_import(status=1)
        (tmp_path / "away").rename(xqueue.media)
        await xqueue.run_import()
        bucket.shutdown()
    assert await grade_all(api) == WAITING


@sqlite_only
async def test_settings_that_need_a_decision_are_pointed_out(xqueue, lms):
    queues = {"pushed": lms.url, "pulled": None}
    xqueue.configure(XQUEUES=queues, REQUESTS_BASIC_AUTH=["a", "b"], SUBMISSION_PROCESSING_DELAY=5)
    to_do = [line for line in (await xqueue.run_import()).splitlines() if "To do" in line]
    expected = ("pushed is a push queue", "delivery.credentials", "300 seconds")
    assert all(words in line for words, line in zip(expected, to_do, strict=True))


@sqlite_only
async def test_a_wrong_database_is_refused_and_not_created(xqueue, tmp_path):
    missing = tmp_path / "typo.sqlite"
    assert "unable to open" in await xqueue.run_import("--database", missing, status=2)
    assert not missing.exists()
    assert "mysql://" in await xqueue.run_import("--database", "postgres://host", status=2)
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        url = f"mysql://me:secret@127.0.0.1:{not_listening.getsockname()[1]}"
        printed = await xqueue.run_import("--database", url, status=2)
    assert ("Cannot read XQueue's database" in printed, "secret" in printed) == (True, False)


@sqlite_only
@pytest.mark.skipif(not MYSQL_URL, reason="CHECKERQ_TEST_MYSQL_URL names no database")
async def test_the_same_rows_are_read_from_mysql(xqueue, api):
    url = urlsplit(MYSQL_URL)
    login = {"host": url.hostname, "port": url.port, "user": url.username, "password": url.password}
    with closing(pymysql.connect(**login, database=url.path[1:], autocommit=True)) as database:
        cursor = database.cursor()
        for table, rows in xqueue.tables.items():
            columns = (f"{n} {'INT' if isinstance(v, int) else 'TEXT'}" for n, v in rows[0].items())
            cursor.execute(f"CREATE TABLE {table} ({', '.join(columns)}) CHARSET utf8mb4")
            marks = ", ".join(["%s"] * len(rows[0]))
            cursor.executemany(
                f"INSERT INTO {table} VALUES ({marks})", [[*r.values()] for r in rows]
            )
        try:
            assert ALL_NEW in await xqueue.run_import("--database", MYSQL_URL)
        finally:
            cursor.execute(f"DROP TABLE {', '.join(xqueue.tables)}")
    assert await grade_all(api) == WAITING
