import base64
import re
from datetime import datetime

from playwright.sync_api import expect

from tests.console.browsing import cell, confirm, refresh, region
from tests.support.calls import ok
from tests.support.server import until

MARKUP = "<img id=planted src=x>"


def result(score, seconds=1):
    tests = [{"name": "adds", "status": "passed"}, {"name": MARKUP, "passed": score > 7}]
    return {"score": score, "max_score": 10, "seconds": seconds, "tests": tests}


def hand_in(course, queue="cs/lab"):
    for owner, score, seconds in [("ada", 9, 3), ("ada", 7, 1), (MARKUP, 8.0, 2), ("=1+1", 7, 4)]:
        course.graded(queue, result=result(score, seconds), owner=owner)
    course.submit(queue, owner="waits")


def column(page, label):
    return page.locator(f'td[data-label="{label}"]')


def test_a_queue_shows_scores_counts_and_what_a_regrade_would_run(page, course):
    hand_in(course)
    page.goto(course.console("queue", name="cs/lab"))
    tabs = page.get_by_role("navigation", name="State").get_by_role("link")
    counted = ["All 5", "Waiting 1", "Running 0", "Graded 4", "Error 0", "Expired 0"]
    expect(tabs).to_have_text(counted)
    expect(column(page, "Score")).to_have_text(["", "7 / 10", "8 / 10", "7 / 10", "9 / 10"])
    expect(column(page, "Submission").last).to_contain_text("Replaced by a resubmission")
    assert page.locator("code.id").first.bounding_box()["width"] < 100

    page.goto(course.console("queue", name="cs/lab", owner="ada", state="SUCCESS"))
    expect(tabs.first).to_have_text("All")
    page.get_by_role("button", name="Regrade").click()
    dialog, owner = page.get_by_role("dialog"), page.get_by_label("Only this owner")
    expect(dialog).to_contain_text("This will run 2 submissions.")
    expect(owner).to_have_value("ada")
    owner.fill("=1+1")
    expect(dialog).to_contain_text("This will run 1 submission.")
    assert course.queue("cs/lab")["pending"] == 1
    confirm(page, "Regrade")
    page.goto(course.console("queue", name="cs/lab", owner="=1+1"))
    expect(page.locator("td.name .badge")).to_have_text(["Regrade", "Replaced by a regrade"])


def test_the_marks_page_sums_up_ranks_and_downloads(page, course):
    hand_in(course)
    page.goto(course.console("queue", name="cs/lab"))
    page.get_by_role("link", name="Marks").click()
    expect(page.locator("td.name")).to_have_text([MARKUP, "=1+1", "ada", "waits"])
    expect(page.locator(".figures b")).to_have_text(["4", "3", "7.33", "7"])
    expect(page.get_by_text("1 of 4 marks not graded")).to_be_visible()
    bars = region(page, "Owners by score").locator("g > title")
    expect(bars).to_have_text(["7: 2 owners", "8: 1 owner"])
    rates = region(page, "Pass rate of each test").get_by_role("listitem")
    expect(rates).to_have_text([f"{MARKUP}33% 1 of 3", "adds100% 3 of 3"])
    assert page.locator("#planted").count() == 0

    show = page.get_by_role("button", name="Show").click
    page.get_by_label("Submission that counts").select_option("Best")
    show()
    expect(cell(page, "ada", "Score")).to_have_text("9 / 10")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    served = course.client.get("/checker/v1/queue/cs/lab/marks?format=csv&pick=best").content
    assert download.value.path().read_bytes() == served
    assert download.value.suggested_filename == "cs-lab-marks.csv"
    with page.expect_download(), page.expect_request(re.compile("format=excel")):
        page.get_by_role("button", name="Download for Excel").click()
    without_last_row = served[: served.index(b"waits")]
    page.route(re.compile("format=csv"), lambda route: route.fulfill(body=without_last_row))
    page.get_by_role("button", name="Download CSV").click()
    expect(page.get_by_role("status")).to_contain_text("Nothing was saved")

    page.get_by_label("Rank by").fill("minutes")
    show()
    expect(page.locator(".callout")).to_contain_text("seconds")
    page.get_by_label("Rank by").fill("seconds")
    page.get_by_label("Better is").select_option("Lower")
    show()
    expect(page.locator("td.name")).to_contain_text(["1ada", f"2{MARKUP}", "3=1+1", "waits"])
    page.get_by_label("Submitted until").fill("2001-01-01T00:00")
    show()
    expect(region(page, "No marks")).to_be_visible()
    page.go_back()
    expect(page.get_by_label("Submitted until")).to_have_value("")

    course.graded("cs/quiz", result=3, owner="ada")
    page.get_by_role("link", name="Gradebook").click()
    expect(column(page, "cs/lab")).to_have_text(["8", "7", "9", "Waiting"])
    expect(cell(page, "ada", "cs/quiz")).to_have_text("3")


def test_marks_without_a_score_or_without_their_work_are_pointed_out(page, course):
    queue = "/checker/v1/queue/lab"
    ok(course.client.patch(queue, json={"retention": 1}), 204)
    course.graded("lab", result={"score": "7"}, owner="ada")
    page.goto(course.console("marks", name="lab"))
    expect(page.get_by_text("No score in 1 graded mark")).to_be_visible()
    until(lambda: ok(course.client.get(f"{queue}/marks"))["marks"][0].get("removed"))
    page.goto(course.console("queue", name="lab", state="SUCCESS"))
    page.get_by_role("button", name="Regrade").click()
    expect(page.get_by_role("dialog")).to_contain_text("1 mark cannot be regraded")


def test_a_histogram_has_round_bins_that_hold_every_value(page, course):
    page.goto(course.console())

    def bins(values):
        script = "async (values) => (await import('./histogram.js')).bins(values)"
        return [(found["from"], found["size"]) for found in page.evaluate(script, values)]

    assert bins([2.5, 2.5]) == [(2.5, 2)]
    assert bins([-2, 0, 0]) == [(-2, 1), (-1, 0), (0, 2)]
    assert bins([0, 0.3, 1]) == [(n / 10, int(n in (0, 3, 10))) for n in range(11)]
    assert bins([0, 59, 100]) == [(n * 10, int(n in (0, 5, 10))) for n in range(11)]
    for extreme in ([-9e307, 9e307], [1, 1 + 2**-52], [0, 5e-324], [2**53, 2**53 + 2]):
        found = bins([float(value) for value in extreme])
        assert (sum(size for _, size in found), len(found) <= 11) == (2, True)


def test_text_files_are_shown_in_place_and_private_ones_are_marked(page, course):
    def encoded(**files):
        return {name: base64.b64encode(content).decode() for name, content in files.items()}

    files = encoded(
        a=MARKUP.encode(),
        b=b"PK\x03\x04\0\0",
        c=b"x" + "é".encode() * 60_000,
        d="wide".encode("utf-16"),
        e=b"",
        f=b"sixth",
    )
    it = course.submit(files=files)
    course.lease()
    output = {"result_files": encoded(out=b"3 passed", log=b"truth"), "private_files": ["log"]}
    course.update(it, state="SUCCESS", result=result(8.0), private={"hidden": "fails"}, **output)
    page.goto(course.console("submission", id=it["id"]))
    payload = region(page, "Payload")
    expect(payload.locator("pre")).to_have_text([MARKUP, "x" + "é" * 49_999, "wide"])
    expect(payload.get_by_role("listitem").nth(1)).to_contain_text("Not text")
    page.get_by_role("button", name="Hide c").click()
    page.get_by_role("button", name="Show f").click()
    refresh(page)
    expect(payload.locator("pre")).to_have_text([MARKUP, "wide", "sixth"])
    expect(region(page, "Result").locator(".files pre")).to_have_text(["3 passed"])
    expect(region(page, "Private result")).to_contain_text(re.compile("Staff only.*fails.*truth"))
    expect(region(page, "Details")).to_contain_text(re.compile("8 / 10.*Kept until"))
    assert page.locator("#planted").count() == 0


def test_only_the_settings_that_were_edited_are_saved(new_page, course):
    path = "/checker/v1/queue/labs"
    ok(course.client.patch(path, json={"max_attempts": 9, "opens": 1000.5}), 204)
    page = new_page(timezone_id="Asia/Tokyo")
    page.goto(course.console("queue", name="labs"))
    page.get_by_role("button", name="Edit settings").click()
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text("Times are in Asia/Tokyo")
    dialog.get_by_label("Closes").fill("1970-01-01T09:01")
    dialog.get_by_role("button", name="Save").click()
    expect(dialog.get_by_role("alert")).to_contain_text("later than opens")

    dialog.get_by_label("Closes").fill("2030-05-01T17:00")
    dialog.get_by_label("Attempts").fill("")
    dialog.get_by_label("Pause between", exact=True).fill("1.5")
    dialog.get_by_label("Unit of: Pause between").select_option("hours")
    dialog.get_by_label("Lease token").select_option("Required")
    confirm(page, "Save")
    expect(region(page, "Settings")).to_contain_text("90 minutes")
    stored = ok(course.client.get("/v1.1/queues/labs"))
    assert {
        name: value for name, value in stored.items() if name[1:] in course.queue()["settings"]
    } == {
        "_opens": 1000.5,
        "_closes": datetime.fromisoformat("2030-05-01T08:00Z").timestamp(),
        "_submission_pause": 5400,
        "_require_lease_token": True,
    }
