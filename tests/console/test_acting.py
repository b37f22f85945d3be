from playwright.sync_api import expect

from tests.console.browsing import Course, cell, confirm, refresh, region
from tests.support.calls import ok
from tests.support.pools import POOLS, move_path, sqlite_uri
from tests.support.server import until


def tab_to(page, target):
    expect(target).to_be_visible()
    for _ in range(30):
        page.keyboard.press("Tab")
        if target.evaluate("target => target === document.activeElement"):
            return
    raise AssertionError(f"Tab never reached {target}")


def test_a_queue_is_paused_by_keyboard_and_only_once_confirmed(page, course):
    course.submit()
    page.goto(course.console())
    tab_to(page, region(page, "All queues").get_by_role("link"))
    page.keyboard.press("Enter")
    pause = page.get_by_role("button", name="Pause labs")
    tab_to(page, pause)
    for key in ("Enter", "Escape", "Enter", "Enter"):
        page.keyboard.press(key)
    expect(pause).to_be_focused()
    assert not course.queue()["settings"]["paused"]

    for key in ("Enter", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("button", name="Resume labs")).to_be_focused()
    assert course.lease() == []

    page.get_by_role("link", name="Queues").click()
    region(page, "Needs attention").get_by_role("button", name="Resume").click()
    confirm(page, "Resume")
    assert len(course.lease()) == 1


def test_a_retried_submission_runs_again_and_leaves_the_failures(page, course):
    ok(course.client.delete(course.submit()["url"]), 204)
    first, second = (course.graded(state="ERROR", result={"error": why}) for why in "ab")
    page.goto(course.console("failures"))
    expect(page.locator("td.name")).to_have_text([second["id"], first["id"]])
    expect(page.locator('[data-label="Last error"]')).to_have_text(["b", "a"])
    page.get_by_role("button", name=f"Retry {first['id']}").click()
    confirm(page, "Retry")
    expect(page.locator("td.name")).to_have_text([second["id"]])
    assert [again["regrade_of"] for again in course.lease(count=5)] == [first["id"]]


def test_a_regrade_takes_only_what_was_chosen(page, course):
    chosen = course.graded(owner="learner-1")
    course.graded(owner="learner-2")
    page.goto(course.console("queue", name="labs"))
    page.get_by_role("button", name="Regrade").click()
    page.get_by_label("Which").select_option("All that have finished")
    page.get_by_label("Only this owner").fill("learner-1")
    confirm(page, "Regrade")
    expect(page.get_by_role("status")).to_have_text("Queued 1 submission again.")
    assert [again["regrade_of"] for again in course.lease(count=5)] == [chosen["id"]]


def test_failed_deliveries_are_resent_singly_or_all_at_once(page, course, site):
    site.status = 500
    one, *_ = [course.graded(callback=f"{site.url}/{path}") for path in "abc"]
    until(lambda: len(course.failed_deliveries()) == 3)
    site.status, site.asked = 200, []
    page.goto(course.console())
    expect(region(page, "Needs attention")).to_contain_text("3 deliveries failed")
    page.get_by_role("link", name="See failures").click()
    page.get_by_role("button", name=f"Resend {one['id']}").click()
    confirm(page, "Resend")
    assert until(lambda: site.asked) == ["/a"]
    page.get_by_role("button", name="Resend all").click()
    confirm(page, "Resend all")
    until(lambda: sorted(site.asked) == ["/a", "/b", "/c"])
    expect(page.get_by_text("No delivery has failed.")).to_be_visible()


def test_a_refused_drain_says_why_and_another_moves_the_queues(page, start_server, tmp_path):
    course = Course(start_server(), "cs1")
    east = {"uri": sqlite_uri(tmp_path, "east"), "weight": 70}
    west = {"uri": sqlite_uri(tmp_path, "west"), "weight": 0}
    for name, pool in {"east": east, "west": west}.items():
        ok(course.client.put(f"{POOLS}/{name}", json=pool), 201)
    course.submit()
    page.goto(course.console("pools"))
    expect(cell(page, "east.db", "Weight")).to_have_text("70")
    expect(page.locator('[data-label="Health"]')).to_have_text(["Healthy"] * 3)

    page.get_by_role("button", name="Drain default").click()
    ok(course.client.delete(f"{POOLS}/west"), 204)
    page.get_by_label("Move them to").select_option("west")
    page.get_by_role("dialog").get_by_role("button", name="Drain").click()
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("west")
    page.keyboard.press("Escape")

    page.get_by_role("button", name="Drain east").click()
    page.get_by_label("Move them to").select_option("default")
    confirm(page, "Drain")
    until(lambda: ok(course.client.get(move_path("labs")))["pool"] == "default")
    refresh(page)
    expect(cell(page, "east.db", "Queues")).to_have_text("0")
