import base64
import re
import subprocess
import time

from playwright.sync_api import expect

from tests.console.browsing import cell, refresh, region
from tests.support.calls import ok
from tests.support.server import environment


def test_the_empty_states_command_makes_a_queue_that_appears_by_itself(page, course):
    page.goto(course.console())
    command = region(page, "No queues yet").locator("pre").inner_text()
    subprocess.run(command, shell=True, check=True, capture_output=True, env=environment())
    expect(cell(page, "demo", "Waiting").locator("b")).to_have_text("1")


def test_queues_that_are_held_up_come_first_and_say_why(page, course):
    course.graded("a-fine")
    course.submit("b-paused")
    course.pause("b-paused")
    course.lease("c/gpu", capabilities={"env": "c"})
    course.submit("c/gpu", requires={"env": "cuda"})
    page.goto(course.console())
    expect(page.locator('[data-label="State"]')).to_have_text(["No checker", "Paused", "Idle"])
    expect(region(page, "Needs attention").locator("p")).to_contain_text(["cuda", "is paused"])
    region(page, "All queues").get_by_role("link", name="c/gpu").click()
    expect(region(page, "Submissions").locator("tbody tr")).to_contain_text(["Waiting"])


def test_throughput_counts_what_finished_and_not_what_arrived(page, course):
    for _ in range(5):
        course.submit()
    start = time.time()
    page.clock.set_fixed_time(start)
    page.goto(course.console())
    expect(cell(page, "labs", "Waiting").locator("b")).to_have_text("5")
    for submission in course.lease(count=4)[:3]:
        course.update(submission, state="SUCCESS", result=1)
    course.submit()
    page.clock.set_fixed_time(start + 30)
    refresh(page)
    expect(cell(page, "labs", "Finished per minute").locator("b")).to_have_text("6")
    expect(page.get_by_role("img", name="Waiting: at most 5 in the last 30 s")).to_be_visible()


def test_focus_and_selection_survive_a_refresh_that_reorders_rows(page, course):
    course.graded("first")
    course.graded("second")
    page.goto(course.console())
    link = region(page, "All queues").get_by_role("link", name="second")
    link.focus()
    link.evaluate("link => getSelection().selectAllChildren(link)")
    course.pause("second")
    refresh(page)
    expect(page.locator("td.name")).to_have_text(["second", "first"])
    expect(link).to_be_focused()
    assert page.evaluate("getSelection().toString()") == "second"


def test_a_lost_server_is_announced_over_the_last_figures_until_it_returns(page, course):
    course.submit()
    page.goto(course.console())
    expect(cell(page, "labs", "State")).to_be_visible()
    page.context.set_offline(True)
    refresh(page)
    expect(page.get_by_role("alert")).to_contain_text("did not answer")
    expect(cell(page, "labs", "State")).to_be_visible()
    page.context.set_offline(False)
    refresh(page)
    expect(page.locator("#trouble")).to_be_empty()


def test_a_checker_leads_to_its_work_which_is_followed_to_the_result(page, course):
    code = base64.b64encode("print('héllo')\n".encode()).decode()
    payload = {"student": code, "problem": "p1", "seed": 10**40 + 1}
    it = course.submit(type="coderesponse", payload=payload, files={"main.py": code})
    course.lease(checker="old")
    course.update(it, state="PENDING")
    course.lease(checker="runner-1")
    task = {"command": "TASK", "task_id": "compile", "task_state": "COMPLETED"}
    ok(course.client.post(f"{it['url']}/progress", json=task), 204)

    report = {"checker": "old", "unhealthy": "<b>No disk</b>"}
    ok(course.client.post("/checker/v1/heartbeat", json=report))

    page.goto(course.console("checkers"))
    expect(cell(page, "old", "State")).to_have_text("Unhealthy<b>No disk</b>")
    cell(page, "runner-1", "Working on").get_by_role("link").click()
    expect(region(page, "Progress")).to_contain_text("compile: completed")
    expect(region(page, "Payload").locator("dd")).to_contain_text(["héllo", str(10**40 + 1)])
    with page.expect_download() as download:
        page.get_by_role("link", name="main.py").click()
    assert download.value.path().read_bytes() == base64.b64decode(code)

    result = {"correct": True, "score": 1, "msg": "", "output": "3 passed\n0 failed"}
    course.update(it, state="SUCCESS", result=result)
    refresh(page)
    expect(region(page, "Result").locator("pre")).to_have_text("3 passed\n0 failed")
    steps = ["Submitted", "Leased by old", "Leased by runner-1", "Graded"]
    expect(region(page, "Timeline").locator("strong")).to_have_text(steps)


def test_submissions_are_paged_filtered_and_found_by_id(page, course):
    broken = course.graded(state="ERROR", result={}, owner="learner-1")
    for _ in range(25):
        course.submit()
    page.goto(course.console("queue", name="labs"))
    rows = page.locator("tbody tr")
    expect(rows).to_have_count(25)
    page.get_by_role("link", name="Next page").click()
    expect(rows).to_have_text([re.compile(broken["id"])])
    page.get_by_role("link", name="Waiting").click()
    expect(rows).to_have_count(25)
    page.get_by_label("Owner").fill("learner-1")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No submission matches.")).to_be_visible()

    for text, title in [("no-such-id", "Not found"), (broken["id"], "Submission Error")]:
        page.get_by_label("Submission id").fill(text)
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text(title)


def test_no_page_scrolls_sideways_on_a_phone(new_page, course):
    name = "course-v1:" + "Long" * 30
    it = course.graded(name, "ERROR", {"log": "x" * 500}, checker="c" * 100, owner="o" * 200)
    page = new_page(viewport={"width": 360, "height": 740})
    for title, address in {
        "Queues": course.console(),
        name: course.console("queue", name=name),
        "Marks": course.console("marks", name=name),
        "Gradebook": course.console("marks", name="*"),
        "Submission": course.console("submission", id=it["id"]),
        "Checkers": course.console("checkers"),
        "Failures": course.console("failures"),
        "Pools": course.console("pools"),
    }.items():
        page.goto(address)
        expect(page.locator("h1")).to_contain_text(title)
        too_wide = """[...document.querySelectorAll("html, section")]
            .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.ariaLabel)"""
        assert page.evaluate(too_wide) == [], title


def test_the_colours_follow_the_systems_scheme(page, course):
    def lightness(colour):
        shown = page.evaluate(f"getComputedStyle(document.body).{colour}")
        return sum(map(int, re.findall(r"\d+", shown))) / 3

    page.goto(course.console())
    assert lightness("color") < 64 < 192 < lightness("backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert lightness("backgroundColor") < 64 < 192 < lightness("color")
