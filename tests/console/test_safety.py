from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.console.browsing import Course, cell, region
from tests.support.mongod import free_port
from tests.support.server import Server, run

MARKUP = "<img id=planted src=x onerror=alert(1)>\"'&amp;"


def test_markup_from_learners_and_graders_stays_text(page, course):
    it = course.graded(
        MARKUP,
        "ERROR",
        {MARKUP: MARKUP},
        checker=MARKUP,
        payload=MARKUP,
        owner=MARKUP,
        files={MARKUP: "aGk="},
    )
    for title, address in {
        "Queues": course.console(),
        MARKUP: course.console("queue", name=MARKUP),
        "Submission": course.console("submission", id=it["id"]),
        "Checkers": course.console("checkers"),
        "Failures": course.console("failures"),
    }.items():
        page.goto(address)
        expect(page.locator("h1")).to_contain_text(title)
        expect(page.locator("main")).to_contain_text(MARKUP)
        assert page.locator("#planted").count() == 0


def test_a_results_html_is_rendered_but_can_run_and_load_nothing(page, course, site):
    html = f"""<p><b>Well done</b></p>
        <script>document.querySelector("b").textContent = "Script ran"</script>
        <meta http-equiv="refresh" content="0; url={site.url}/refresh">
        <link rel="stylesheet" href="{site.url}/style"><img src="{site.url}/image">
        <iframe src="{site.url}/frame" height="10"></iframe>
        <form action="{site.url}/form"><button>Send</button></form>
        <a href="{site.url}/top" target="_top">Leave</a> <a href="{site.url}/link">Follow</a>"""
    it = course.graded(result={"msg": html})
    page.goto(course.console("submission", id=it["id"]))
    frame = region(page, "Result").frame_locator("iframe")
    expect(frame.locator("b")).to_have_text("Well done")
    expect(frame.locator("body")).to_have_css("margin-left", "12px")
    assert page.locator("iframe").evaluate("frame => frame.contentDocument") is None
    frame.get_by_text("Send").click()
    frame.get_by_text("Leave").click()
    with page.expect_console_message(
        lambda said: "Framing" in said.text or "frame-src" in said.text
    ):
        frame.get_by_text("Follow").click()
    assert (site.asked, page.url) == ([], course.console("submission", id=it["id"]))


def test_a_page_on_another_site_cannot_act(page, open_server, site):
    course = Course(open_server, "default")
    course.graded()
    page.goto(site.url)
    regrade = f"{course.url}/checker/v1/queue/labs/regrade"
    with page.expect_response(regrade) as reply:
        page.evaluate(
            "url => fetch(url, {method: 'POST', mode: 'no-cors'}).catch(() => {})", regrade
        )
    assert (reply.value.status, course.queue()["pending"]) == (403, 0)


@pytest.fixture(scope="module")
def guarded(browser, tmp_path_factory):
    """A course on a server with accounts, under a path prefix and with admin mode off."""
    folder, address = tmp_path_factory.mktemp("guarded"), f"127.0.0.1:{free_port()}"
    keys = {}
    for role, project in {"admin": "ops", "reader": "cs1"}.items():
        add = ["account", "add", role, "--project", project, "--role", role, "--data", folder]
        keys[role] = run(*add).stdout.strip()
    env = {"CHECKERQ_PUBLIC_URL": f"http://{address}/grading", "CHECKERQ_ADMIN_MODE": "false"}
    with closing(
        Server(["--bind", address, "--auth", "accounts", "--data", folder], folder, env)
    ) as server:
        headers = {"X-Auth-Token": keys["admin"], "X-Project-Id": "cs1"}
        course = Course(server, "cs1", headers=headers)
        course.graded(state="ERROR", result={})
        yield f"http://{address}/grading", keys


def sign_in(page, key):
    page.get_by_label("Account key or token").fill(key)
    page.keyboard.press("Enter")


def test_a_reader_signs_in_under_a_prefix_and_is_offered_no_change(page, guarded):
    base, keys = guarded
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(f"{base}/console#/failures")
    sign_in(page, "cq_wrong")
    expect(page.locator("main").get_by_role("alert")).not_to_be_empty()
    sign_in(page, keys["reader"])
    expect(page.locator('[data-label="State"]')).to_have_text(["Error"])
    assert page.locator("main button").count() == page.get_by_label("Project").count() == 0

    page.reload()
    expect(page.locator("h1")).to_have_text("Failures")
    assert (page.context.cookies(), page.evaluate("localStorage.length")) == ([], 0)
    assert [url for url in asked if not url.startswith(f"{base}/") or keys["reader"] in url] == []
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("Sign in")
    assert page.evaluate("sessionStorage.length") == 0


def test_an_admin_picks_the_project_and_sees_no_pools_without_admin_mode(page, guarded):
    base, keys = guarded
    page.goto(f"{base}/console/")
    sign_in(page, keys["admin"])
    expect(region(page, "No queues yet")).to_contain_text("Bearer $KEY")
    page.get_by_label("Project").fill("cs1")
    page.keyboard.press("Enter")
    expect(cell(page, "labs", "State")).to_have_text("Idle")
    tabs = page.get_by_role("navigation", name="Pages").get_by_role("link")
    expect(tabs).to_have_text(["Queues", "Checkers", "Failures"])
