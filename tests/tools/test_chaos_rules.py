"""Each test doctors a sound history, and only the rule in question may object."""

import pytest
from msgspec.structs import replace

from tools.chaos.content import tag_of
from tools.chaos.history import (
    Call,
    Callback,
    Fault,
    History,
    Item,
    Kind,
    Outcome,
    Stay,
    WriteAheadLog,
)
from tools.chaos.rules import check, judged

ESSAY = Item("essay", "s1")
LEASED = replace(ESSAY, token="first")
GRADED = replace(LEASED, result="A", state="SUCCESS")
RIVAL = replace(ESSAY, token="second")
ONE, TWO = Item("one", "m1", "claim"), Item("two", "m2", "claim")
LINES = Item("line 1", "m3"), Item("line 2", "m4")


def call(kind, queue, start, sent=(), got=(), outcome=Outcome.SUCCEEDED, **fields):
    return Call(kind, "p", queue, tuple(sent), tuple(got), start, start + 1, outcome, **fields)


@pytest.fixture
def calls():
    return {
        "submit": call(Kind.SUBMIT, "jobs", 0, [ESSAY], [ESSAY]),
        "lease": call(Kind.LEASE, "jobs", 20, got=[LEASED], seconds=10),
        "result": call(Kind.RESULT, "jobs", 25, [GRADED]),
        "read": call(Kind.READ, "jobs", 90, got=[GRADED], last=True),
        "post": call(Kind.POST, "work", 0, [ONE, TWO], [ONE, TWO]),
        "claim": call(Kind.LEASE, "work", 2, got=[ONE, TWO], seconds=10),
        "delete one": call(Kind.DELETE, "work", 4, [ONE]),
        "delete two": call(Kind.DELETE, "work", 6, [TWO]),
        "append": call(Kind.POST, "log", 0, LINES, LINES),
        "page": call(Kind.PAGE, "log", 2, got=LINES, limit=20),
    }


def broken(calls, told=(GRADED,), to="p"):
    callbacks = [Callback(to, item) for item in told]
    return set(check(History(list(calls.values()), callbacks, complete=True)))


def test_a_sound_history_breaks_no_rule_even_with_a_repeated_callback(calls):
    assert broken(calls, told=[GRADED, GRADED]) == set()


@pytest.mark.parametrize("shown", [(), (ESSAY,)], ids=["gone", "ungraded"])
def test_an_acknowledged_submission_must_end_with_a_result(calls, shown):
    calls["read"].got = shown
    assert broken(calls) == {"lost"}


@pytest.mark.parametrize(
    ("delete", "rules"), [(Outcome.FAILED, {"lost"}), (Outcome.UNKNOWN, set())]
)
def test_an_acknowledged_message_may_go_only_by_a_delete(calls, delete, rules):
    calls["delete two"].outcome = delete
    assert broken(calls) == rules


@pytest.mark.parametrize(
    ("post", "rules"), [(Outcome.FAILED, {"unexpected"}), (Outcome.UNKNOWN, set())]
)
def test_a_post_in_doubt_may_appear_and_a_refused_one_may_not(calls, post, rules):
    calls["post"].outcome, calls["post"].got = post, ()
    assert broken(calls) == rules


def test_a_retry_must_not_make_a_second_submission(calls):
    calls["retry"] = call(Kind.SUBMIT, "jobs", 2, [ESSAY], [replace(ESSAY, id="s2")])
    assert broken(calls) == {"unexpected"}


def test_a_deleted_message_must_not_come_back(calls):
    calls["again"] = call(Kind.LEASE, "work", 50, got=[replace(ONE, token="late")], seconds=10)
    assert broken(calls) == {"unexpected"}


@pytest.mark.parametrize(("seconds", "rules"), [(19, set()), (20, {"leases"})])
def test_a_lease_may_follow_only_one_that_can_have_lapsed(calls, seconds, rules):
    calls["earlier"] = call(Kind.LEASE, "jobs", 2, got=[RIVAL], seconds=seconds)
    assert broken(calls) == rules


@pytest.mark.parametrize(
    ("kinds", "at", "early", "rules"),
    [
        ("clock-skew stop-server", 0, 2, set()),
        ("clock-skew stop-server", 0, 3, {"leases"}),
        ("clock-skew lose-primary", 0, 0.5, {"leases"}),
        ("clock-skew", -60, 0.2, set()),
        ("clock-skew stop-server", -60, 0.5, {"leases"}),
        ("clock-skew", 60, 0.24, {"leases"}),
        ("clock-step", 0, 0.24, {"leases"}),
        ("clock-step", 0, 0.1, set()),
    ],
)
def test_only_a_start_on_a_wrong_clock_lets_a_lease_end_much_too_early(
    calls, kinds, at, early, rules
):
    calls["earlier"] = call(Kind.LEASE, "jobs", 2, got=[RIVAL], seconds=19 + early)
    faults = [Fault(kind, "", at, at + 1) for kind in kinds.split()]
    history = History(list(calls.values()), [Callback("p", GRADED)], faults, complete=True)
    assert set(check(history)) == rules


def test_a_release_in_doubt_may_have_ended_a_lease(calls):
    calls["earlier"] = call(Kind.LEASE, "jobs", 2, got=[RIVAL], seconds=60)
    calls["release"] = call(Kind.RELEASE, "jobs", 4, [RIVAL], outcome=Outcome.UNKNOWN)
    assert broken(calls) == set()


@pytest.mark.parametrize(
    ("extension", "rules"), [(Outcome.SUCCEEDED, {"leases"}), (Outcome.UNKNOWN, set())]
)
def test_an_acknowledged_extension_keeps_others_out(calls, extension, rules):
    calls["earlier"] = call(Kind.LEASE, "jobs", 2, got=[RIVAL], seconds=5)
    calls["extend"] = call(Kind.EXTEND, "jobs", 4, [RIVAL], outcome=extension, seconds=60)
    assert broken(calls) == rules


def test_a_checker_that_was_taken_over_must_not_have_its_result_accepted(calls):
    calls["takeover"] = call(Kind.LEASE, "jobs", 40, got=[RIVAL], seconds=10)
    calls["result"] = call(Kind.RESULT, "jobs", 60, [GRADED])
    assert broken(calls) == {"leases"}


def test_a_second_result_must_not_be_accepted(calls):
    calls["second"] = call(Kind.RESULT, "jobs", 27, [replace(GRADED, result="B")])
    assert broken(calls) == {"results"}


def test_a_refused_result_must_not_be_stored(calls):
    calls["result"].outcome = Outcome.FAILED
    assert broken(calls) == {"results"}


def test_a_callback_must_carry_the_stored_result(calls):
    other = replace(GRADED, result="B")
    calls["second"] = call(Kind.RESULT, "jobs", 27, [other], outcome=Outcome.UNKNOWN)
    assert broken(calls, told=[other]) == {"results"}


@pytest.mark.parametrize("told", [[], [ESSAY]], ids=["never", "without the result"])
def test_a_producer_must_be_told_the_result(calls, told):
    assert broken(calls, told=told) == {"callbacks"}


@pytest.mark.parametrize(("stored", "rules"), [((), set()), ((ONE,), {"batches"})])
def test_a_batch_in_doubt_must_appear_whole_or_not_at_all(calls, stored, rules):
    calls["post"].outcome, calls["post"].got = Outcome.UNKNOWN, ()
    calls["claim"].got = stored
    assert broken(calls) == rules


@pytest.mark.parametrize(("limit", "rules"), [(1, set()), (20, {"batches"})])
def test_only_a_full_page_may_end_inside_a_batch(calls, limit, rules):
    calls["page"] = call(Kind.PAGE, "log", 2, got=LINES[:1], limit=limit)
    calls["next"] = call(Kind.PAGE, "log", 4, got=LINES[1:], limit=limit)
    assert broken(calls) == rules


@pytest.mark.parametrize("read", [LINES[1:], LINES * 2], ids=["missed", "repeated"])
def test_every_reader_must_get_each_message_once(calls, read):
    calls["other reader"] = call(Kind.PAGE, "log", 2, got=read, limit=20, actor="other")
    assert broken(calls) == {"markers"}


def test_a_project_must_not_read_anothers_submission(calls):
    calls["peek"] = replace(call(Kind.READ, "jobs", 2, got=[ESSAY]), project="other")
    assert broken(calls) == {"projects"}


def test_a_callback_must_not_go_to_another_project(calls):
    assert broken(calls, to="other") == {"projects"}


@pytest.mark.parametrize(("status", "rules"), [(503, set()), (500, {"health"}), (404, {"health"})])
def test_a_post_may_be_turned_away_only_with_503(calls, status, rules):
    calls["refused"] = call(Kind.POST, "work", 9, outcome=Outcome.UNKNOWN, status=status)
    assert broken(calls) == rules


def test_an_extension_that_shortens_a_lease_lets_others_in(calls):
    calls["earlier"] = call(Kind.LEASE, "jobs", 2, got=[RIVAL], seconds=60)
    calls["extend"] = call(Kind.EXTEND, "jobs", 4, [RIVAL], outcome=Outcome.UNKNOWN, seconds=1)
    assert broken(calls) == set()


@pytest.mark.parametrize("state", ["EXPIRED", "ERROR"])
@pytest.mark.parametrize(("mark", "rules"), [("7", {"grades"}), ("7/ill-behaved", set())])
def test_only_an_ill_behaved_submission_may_end_without_success(calls, state, mark, rules):
    ended = Item(mark, "s2", state=state)
    calls["other"] = call(Kind.SUBMIT, "jobs", 0, [Item(mark)])
    calls["other read"] = call(Kind.READ, "jobs", 90, got=[ended], last=True)
    assert broken(calls, told=[GRADED, ended]) == rules
    assert broken(calls, told=[GRADED]) == rules | {"callbacks"}


@pytest.mark.parametrize(("told", "rules"), [(True, {"grades"}), (False, {"lost"})])
def test_an_lms_must_get_a_grade_and_not_a_failure_notice(told, rules):
    notice = Callback("p", Item("7", "7", state="a failure notice"), last=True)
    history = History([call(Kind.SUBMIT, "pull", 0, [Item("7")])], [notice] * told, complete=True)
    assert set(check(history)) == rules


@pytest.mark.parametrize("kind", [Kind.LEASE, Kind.PUSH])
@pytest.mark.parametrize(("load_ended", "rules"), [(2, set()), (0, {"attempts"})])
def test_an_ill_behaved_submission_gets_13_tries_after_the_last_fault(kind, load_ended, rules):
    ill = Item("7/ill-behaved", "s2")
    tries = [call(kind, "jobs", 10 * n, got=[replace(ill, token=str(n))]) for n in range(14)]
    history = History([call(Kind.SUBMIT, "jobs", 0, [ill]), *tries], load_ended=load_ended)
    assert set(check(history)) == rules


@pytest.mark.parametrize(
    ("shown", "rules"),
    [
        ({"digest": "body", "file": "file"}, set()),
        ({"digest": "other"}, {"contents"}),
        ({"file": "other"}, {"contents"}),
        ({"file": ""}, {"contents"}),
    ],
)
def test_a_body_and_a_file_must_come_back_unchanged(calls, shown, rules):
    calls["submit"].sent = (replace(ESSAY, digest="body", file="file"),)
    calls["lease"].got = (replace(LEASED, **shown),)
    assert broken(calls) == rules


@pytest.mark.parametrize(("status", "rules"), [(401, set()), (403, set()), (204, {"access"})])
def test_a_call_without_the_right_must_be_refused(calls, status, rules):
    outcome = Outcome.SUCCEEDED if status == 204 else Outcome.FAILED
    calls["rogue"] = call(Kind.FORBIDDEN, "unused", 2, outcome=outcome, status=status)
    assert broken(calls) == rules


def on_sqlite(calls, written, syncs, file="a.db", until=100):
    log = WriteAheadLog({tag_of(label): at for label, at in written.items()}, syncs)
    stays = [Stay("p", "jobs", "a.db", -1, until)]
    return set(check(History(calls, stays=stays, logs={file: log})))


@pytest.mark.parametrize(
    ("written", "syncs", "rules"),
    [
        ({"essay": 0.4}, [(0.5, 0.6)], set()),
        ({"essay": 0.4}, [(0.5, 3), (0.6, 0.7)], set()),
        ({"essay": 0.4}, [], {"synced"}),
        ({"essay": 0.4}, [(0.3, 0.6)], {"synced"}),
        ({"essay": 0.4}, [(0.5, 1.1)], {"synced"}),
        ({"essay": 1.1}, [(0.5, 0.6), (1.2, 1.3)], {"synced"}),
        ({}, [(0.5, 0.6)], {"synced"}),
    ],
)
def test_a_sync_must_lie_between_a_write_and_its_reply(calls, written, syncs, rules):
    assert on_sqlite([calls["submit"]], written, syncs) == rules


@pytest.mark.parametrize(("sync", "rules"), [((20.1, 20.2), set()), ((19, 20.2), {"synced"})])
def test_a_write_with_no_text_needs_a_sync_during_its_call(calls, sync, rules):
    made = [calls["submit"], calls["lease"]]
    assert on_sqlite(made, {"essay": 0.4}, [(0.5, 0.6), sync]) == rules


@pytest.mark.parametrize(("start", "rules"), [(28.95, set()), (28, {"synced"})])
def test_a_call_needs_no_sync_if_its_lease_may_just_have_lapsed(calls, start, rules):
    made = [calls["submit"], calls["lease"], call(Kind.RELEASE, "jobs", start, [LEASED])]
    assert on_sqlite(made, {"essay": 0.4}, [(0.5, 0.6), (20.1, 20.2)]) == rules


def test_only_a_sync_of_the_queues_own_file_counts(calls):
    assert on_sqlite([calls["submit"]], {"essay": 0.4}, [(0.5, 0.6)], file="b.db") == {"synced"}


def test_a_write_during_a_move_may_have_gone_to_another_store(calls):
    assert on_sqlite([calls["submit"]], {}, [], until=0.5) == set()


def test_syncs_that_were_not_observed_are_not_said_to_hold():
    assert "synced" not in judged(History(complete=True))


def test_a_run_that_was_cut_short_fails_without_calling_its_backlog_lost(calls):
    history = History([calls["submit"], calls["post"]], troubles=["time ran out while draining"])
    assert check(history) == {"health": ["time ran out while draining"]}


@pytest.mark.parametrize(("step", "rules"), [("2592000 s", set()), ("3600 s", {"health"})])
def test_only_a_step_of_a_month_may_end_a_login(calls, step, rules):
    calls["refused"] = call(Kind.LEASE, "pull", 2, outcome=Outcome.FAILED, status=302)
    faults = [Fault("clock-step", step, 0, 1)]
    history = History(list(calls.values()), [Callback("p", GRADED)], faults, complete=True)
    assert set(check(history)) == rules
