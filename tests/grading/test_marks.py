import unicodedata

import pytest

from checkerq.errors import Unavailable
from checkerq.grading import history
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.marks import column, configure, grade_next, graded, marks, regrade, table
from tests.support.seeding import backlog_of, queue_at
from tests.support.stores import sqlite_only

MARKS = f"{CHECKER_QUEUE}/marks"
COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD"))


async def listed(api, **query):
    return ok(await api.get(f"{CHECKER_QUEUE}/submission", params=query))["submissions"]


async def test_the_latest_or_the_best_is_picked_up_to_a_time(api, clock):
    start, made = clock(), []
    for score in (2, 5, 5, 1):
        made.append(await graded(api, "ada", {"score": score, "max_score": 5}))
        clock.advance(10)
    await graded(api, "bob", 3)
    await graded(api, None, 4)

    ada, bob = await marks(api)
    assert ada == {
        "owner": "ada",
        "score": 1,
        "max_score": 5,
        "state": "SUCCESS",
        "submitted": start + 30,
        "submissions": 4,
        "id": made[3]["id"],
    }
    assert (bob["owner"], bob["submissions"]) == ("bob", 1)
    best = (await marks(api, pick="best"))[0]
    assert (best["id"], best["submissions"], best["ungraded"]) == (made[1]["id"], 4, 0)
    assert await column(api, pick="best", order="asc") == {"ada": 1, "bob": 3}
    assert await column(api, until=start + 9) == {"ada": 2}
    assert await column(api, "submissions", until=start + 10) == {"ada": 2}
    assert await column(api, owner="bob") == {"bob": 3}
    assert [row.get("score") for row in await listed(api)] == [2, 5, 5, 1, 3, 4]


async def test_a_pick_without_a_grade_shows_its_state(api):
    await graded(api, "failed", 9)
    failing = await calls.leased(api, owner="failed")
    ok(await calls.update(api, failing, state="ERROR", result={"score": 0}), 204)
    await graded(api, "withdrew", 7)
    for owner in ("withdrew", "only withdrew"):
        ok(await api.delete((await calls.submit(api, owner=owner))["url"]), 204)
    await calls.leased(api, owner="running")
    await calls.submit(api, owner="waiting")

    assert [(m["owner"], m["state"], m["score"]) for m in await marks(api)] == [
        ("failed", "ERROR", None),
        ("only withdrew", "EXPIRED", None),
        ("running", "LEASED", None),
        ("waiting", "PENDING", None),
        ("withdrew", "SUCCESS", 7),
    ]
    assert [(m["state"], m["score"], m["ungraded"]) for m in await marks(api, pick="best")] == [
        ("SUCCESS", 9, 1),
        ("EXPIRED", None, 0),
        ("LEASED", None, 1),
        ("PENDING", None, 1),
        ("SUCCESS", 7, 0),
    ]
    counts = ok(await api.get(CHECKER_QUEUE, params={"detailed": "true"}))["states"]
    assert counts == {"PENDING": 1, "LEASED": 1, "SUCCESS": 2, "ERROR": 1, "EXPIRED": 2}


async def test_a_regrade_stands_in_its_originals_place_and_time(api, clock):
    first, deadline = await graded(api, "ada", 1), clock() + 5
    clock.advance(10)
    second = await calls.leased(api, owner="ada")
    clock.advance(10)
    dry = await api.post(f"{CHECKER_QUEUE}/regrade", json={"dry_run": True})
    assert (ok(dry)["count"], len(await listed(api))) == (1, 2)
    (again,) = await regrade(api)
    assert await column(api, "id") == {"ada": second["id"]}
    assert await column(api, "state", until=deadline) == {"ada": "PENDING"}
    await grade_next(api, 4)
    ok(await calls.succeed(api, second, {"score": 2}), 204)

    assert await column(api) == {"ada": 2}
    assert await column(api, "submissions") == {"ada": 2}
    (mark,) = await marks(api, until=deadline)
    assert (mark["id"], mark["score"], mark["submitted"]) == (again, 4, first["enqueued"])
    rows = await listed(api)
    assert [row.get("replaced") for row in rows] == ["regrade", None, "resubmission"]
    assert rows[2]["submitted"] == first["enqueued"]

    by_own_time = await api.post(f"{CHECKER_QUEUE}/regrade", json={"until": deadline})
    assert ok(by_own_time)["count"] == 0
    await regrade(api, until=deadline, original_times=True)
    await grade_next(api, 0)
    assert await column(api, pick="best") == {"ada": 2}
    (cancelled,) = await regrade(api, ids=[second["id"]])
    ok(await api.delete(f"/checker/v1/submission/{cancelled}"), 204)
    assert await column(api, "id") == {"ada": second["id"]}


async def test_a_late_answer_does_not_hide_the_one_that_it_superseded(api, clock):
    await graded(api, "ada", 1)
    in_time, deadline = await calls.submit(api, owner="ada", supersede_key="k"), clock() + 5
    clock.advance(10)
    await graded(api, "ada", 5, supersede_key="k")

    (mark,) = await marks(api, until=deadline)
    assert (mark["id"], mark["score"], mark["reason"]) == (in_time["id"], None, "superseded")
    assert await column(api, "ungraded", until=deadline, pick="best") == {"ada": 1}
    assert await column(api, "ungraded", pick="best") == {"ada": 0}
    await regrade(api, ids=[in_time["id"]])
    await grade_next(api, 4)
    assert await column(api, until=deadline) == {"ada": 4}


async def test_a_cancelled_submission_replaces_nothing_in_a_list(api):
    for score in (1, 2):
        await graded(api, "ada", score)
    ok(await api.delete((await calls.submit(api, owner="ada"))["url"]), 204)
    assert [row.get("replaced") for row in await listed(api)] == ["resubmission", None, None]


async def test_a_queues_order_applies_to_its_metric_under_any_name(api):
    async def leaders(*names):
        return [(await marks(api, by=name))[0]["owner"] for name in names]

    for owner, n in (("low", 1), ("high", 2)):
        await graded(api, owner, {"splits": {"dev": {"RMSE": n}, "test": {"RMSE": n, "F1": n}}})
    await configure(api, rank_order="asc")
    assert await leaders("test.RMSE") == ["low"]
    await configure(api, rank_by="test.RMSE")
    assert await leaders("splits.test.RMSE", "dev.RMSE", "F1") == ["low", "low", "high"]


async def test_owners_that_differ_only_in_composition_are_one(api):
    await graded(api, DECOMPOSED, 1)
    await graded(api, COMPOSED, 2)
    assert [(m["owner"], m["submissions"]) for m in await marks(api)] == [(COMPOSED, 2)]
    for spelling in (COMPOSED, DECOMPOSED):
        assert [row["owner"] for row in await listed(api, owner=spelling)] == [DECOMPOSED, COMPOSED]
    assert len(await regrade(api, owner=DECOMPOSED)) == 2


@pytest.mark.parametrize("pick", ["latest", "best"])
async def test_no_owner_is_lost_or_split_between_pages(api, monkeypatch, pick):
    monkeypatch.setattr(history, "MAX_PAGE", 5)
    made, backlog = {f"owner {n:02}": 1 + n * 5 % 13 for n in range(20)}, backlog_of(api)
    for owner, count in made.items():
        await backlog.fill(count, owner=owner)
    found = await marks(api, pick=pick)
    assert [(mark["owner"], mark["submissions"]) for mark in found] == list(made.items())


async def test_the_latest_marks_read_few_records_of_a_large_queue(api, monkeypatch):
    backlog, store, read = backlog_of(api), api.node.store, []
    await backlog.fill(500)
    for owner in ("ada", "bob", "cy"):
        await backlog.fill(500, owner=owner)
    for name in ("owned", "list_messages"):

        async def counted(*arguments, call=getattr(store, name)):  # noqa: B008
            read.extend(found := await call(*arguments))
            return found

        monkeypatch.setattr(store, name, counted)
    assert await column(api, "submissions") == {"ada": 500, "bob": 500, "cy": 500}
    assert len(read) < history.MAX_PAGE + 30


async def test_a_leaderboard_ranks_by_any_number(api, clock):
    def result(f1, seconds):
        splits = [{"dev": {"F1": 0.5}}, {"test": {"F1": f1}}]
        return {"result": splits, "seconds": seconds}

    for owner, f1, seconds in [("d", 0.7, 4), ("c", 0.9, 3), ("b", 0.7, 2), ("c", 0.1, 1)]:
        await graded(api, owner, result(f1, seconds))
        clock.advance(1)
    await calls.submit(api, owner="a")

    def ranks(found):
        return [(m.get("rank"), m["owner"], m.get("value")) for m in found]

    by_f1 = [(1, "c", 0.9), (2, "d", 0.7), (2, "b", 0.7), (None, "a", None)]
    assert ranks(await marks(api, by="test.F1", pick="best")) == by_f1
    fastest = await marks(api, by="seconds", order="asc", limit=1)
    assert ranks(fastest) == [(1, "c", 1)]
    refused(await api.get(MARKS, params={"by": "F1"}), 400, "result.0.dev.F1, result.1.test.F1")
    refused(await api.get(MARKS, params={"by": "f2"}), 400, "'f2'", "seconds")
    refused(await api.get(MARKS, params={"limit": 3}), 400, "by")
    await configure(api, pick="best", rank_by="test.F1")
    assert ranks(await marks(api)) == by_f1
    assert (await table(api))[1][:3] == ["1", "c", "0.9"]


async def test_what_a_mark_has_no_room_for_is_read_from_the_result(api, clock):
    numbers = {f"class {n}": {"AP": n, "AR": -n} for n in range(600)}
    tests = [{"name": f"case number {n}", "status": "passed"} for n in range(300)]
    await configure(api, rank_by="class 599.AR")
    await graded(api, "ada", {"classes": numbers, "tests": tests, "score": 3})
    assert await column(api, "value", by="class 598.AP") == {"ada": 598}
    assert len((await marks(api, tests="true"))[0]["tests"]) == 300
    clock.advance(30 * calls.DAY)
    assert [(m["score"], m["value"]) for m in await marks(api)] == [(3, -599)]


async def test_a_gradebook_has_a_column_for_each_queue(api):
    one, two = queue_at("cs101/hw1"), queue_at("cs101/hw2")
    await graded(api, "ada", 1, one)
    await graded(api, "cy", 0, one)
    await graded(api, "bob", 2.5, two)
    await graded(api, "eve", 9, queue_at("cs102/hw1"))
    await calls.submit(api, queue=two, owner="cy")
    assert await table(api, queue_at("cs101/*")) == [
        ["owner", "cs101/hw1", "cs101/hw2"],
        ["ada", "1", ""],
        ["bob", "", "2.5"],
        ["cy", "0", "PENDING"],
    ]
    rows = await marks(api, queue_at("cs101/*"), owner="cy")
    assert [(row["owner"], list(row["queues"])) for row in rows] == [
        ("cy", ["cs101/hw1", "cs101/hw2"])
    ]
    refused(await api.get(f"{queue_at('cs103/*')}/marks"), 404, "cs103/*")
    refused(await api.get(f"{queue_at('cs101/hw3')}/marks"), 404, "cs101/hw3")


async def test_a_spreadsheet_runs_no_owner_and_reads_every_script(api):
    owners = {
        "=1+1": "'=1+1",
        " @SUM(A1)": "' @SUM(A1)",
        "\uff1d1": "'\uff1d1",
        "-2": "'-2",
        "a;=1": "a;'=1",
        'Ng, "Li"\nx': 'Ng, "Li"\nx',
        "Jean-Luc": "Jean-Luc",
        "李雷": "李雷",
    }
    for owner in owners:
        await graded(api, owner, -2)
    reply = await api.get(MARKS, headers={"Accept": "text/csv"})
    assert reply.content.startswith(b"\xef\xbb\xbfowner,score,max_score,state,submitted,")
    assert reply.headers["Content-Disposition"] == 'attachment; filename="jobs-marks.csv"'
    _, *rows = await table(api)
    assert [row[0] for row in rows] == [owners[owner] for owner in sorted(owners)]
    assert {tuple(row[1:6]) for row in rows} == {("-2", "", "SUCCESS", "2027-01-15T08:00:00Z", "1")}


@sqlite_only
async def test_the_form_for_excel_keeps_names_as_text_and_the_plain_one_is_exact(api):
    owners = {"007": '="007"', "1-2": '="1-2"', "TRUE": '="TRUE"', "ada": "ada"}
    owners |= {'1"&A1&"': '1"&A1&"', "1;=2": "1;'=2", '="1"': '\'="1"'}
    for owner in owners:
        await graded(api, owner, -2, queue_at("01"))
    _, *rows = await table(api, queue_at("01"), format="excel")
    assert [row[:2] for row in rows] == [[owners[owner], "-2"] for owner in sorted(owners)]
    book = await table(api, queue_at("0*"), format="excel")
    assert book[:2] == [["owner", '="01"'], ['="007"', "-2"]]
    assert (await table(api, queue_at("0*")))[:2] == [["owner", "01"], ["007", "-2"]]


async def test_a_queue_whose_name_ends_in_marks_is_still_reached(api):
    await graded(api, "ada", 1)
    await calls.submit(api, queue=MARKS)
    await configure(api, MARKS, max_attempts=7)
    found = ok(await api.get(MARKS, params={"detailed": "true"}))
    assert (found["name"], found["length"], found["settings"]["max_attempts"]) == (
        "jobs/marks",
        1,
        7,
    )
    assert await column(api, format="json") == {"ada": 1}


async def test_an_outage_is_never_taken_for_an_empty_class(api, monkeypatch):
    await graded(api, "ada", 1)

    async def fail(*_):
        raise Unavailable("Storage did not answer.")

    monkeypatch.setattr(api.node.store, "owned", fail)
    refused(await api.get(MARKS, params={"format": "csv"}), 503)
