"""An admin's pages. The tests share one server, and each changes only a project of its own."""

from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.console.browsing import Course, cell, confirm, region
from tests.support.calls import ok
from tests.support.server import Server, run

MARKUP = "<img id=planted src=x onerror=alert(1)>"


class Host:
    def __init__(self, server, key):
        self.server, self.key, self.console = server, key, f"{server.url}/console/"

    def course(self, name):
        return Course(self.server, name, headers={"X-Auth-Token": self.key, "X-Project-Id": name})

    def get(self, path):
        return self.course("ops").client.get(f"/admin/v1/{path}")

    def sign_in(self, page, address=""):
        page.goto(self.console + address)
        page.get_by_label("Account key or token").fill(self.key)
        page.keyboard.press("Enter")


@pytest.fixture(scope="module")
def host(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    add = ["account", "add", "root", "--project", "ops", "--role", "admin", "--data", folder]
    key = run(*add).stdout.strip()
    with closing(
        Server(["--bind", "127.0.0.1:0", "--auth", "accounts", "--data", folder], folder)
    ) as server:
        host = Host(server, key)
        host.waiting = (physics := host.course("physics")).submit("optics")
        for number in range(6):
            physics.submit(f"waves-{number}")
        for _ in range(3):
            host.course("biology").graded("cells", "ERROR", {})
        yield host
    assert "Traceback" not in server.output, server.output


def tab(page, name):
    page.get_by_role("navigation", name="Whole server").get_by_role("link", name=name).click()


def test_an_admin_starts_on_every_projects_trouble_and_goes_between_projects(page, host):
    host.sign_in(page)
    expect(region(page, "physics")).to_contain_text("No checker is leasing")
    expect(region(page, "physics")).to_contain_text("at least 2 more queues")
    region(page, "biology").get_by_role("link", name="All its queues").click()
    expect(cell(page, "cells", "State")).to_have_text("Failing")
    expect(cell(page, "cells", "Recently failed")).to_have_text("3 of 3")

    page.get_by_label("Submission id").fill(host.waiting["id"])
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("Submission Waiting")
    expect(page.get_by_label("Project")).to_have_value("physics")
    page.get_by_label("Project").select_option("ops")
    expect(region(page, "No queues yet")).to_be_visible()
    expect(page.get_by_text("There is no project")).to_have_count(0)

    page.goto(f"{host.console}?project=phisics")
    expect(page.get_by_text("There is no project phisics")).to_be_visible()
    page.locator("main").get_by_role("link", name="physics").click()
    expect(cell(page, "optics", "State")).to_have_text("No checker")


def test_a_project_gets_quotas_and_an_account_and_is_suspended_and_removed(page, host):
    course, dialog = host.course("art"), page.get_by_role("dialog")
    course.graded()
    host.sign_in(page, "#/quotas")
    page.get_by_role("button", name="Edit the quotas of art").click()
    dialog.get_by_label("Stored (MiB)").fill("2")
    confirm(page, "Save")
    expect(cell(page, "art", "Stored").locator("b")).to_have_text("2 MiB")
    assert ok(host.get("quota/art"))["overrides"] == {"bytes": 2 << 20}

    tab(page, "Accounts")
    page.get_by_role("button", name="Add an account").click()
    dialog.get_by_label("Name").fill("studio")
    dialog.get_by_label("Project", exact=True).fill("art")
    dialog.get_by_role("button", name="Add").click()
    keys = [page.locator("dialog .secret").inner_text()]
    confirm(page, "Done")
    page.get_by_role("button", name="Rotate studio").click()
    dialog.get_by_role("button", name="Rotate").click()
    keys.append(page.locator("dialog .secret").inner_text())
    confirm(page, "Done")
    tries = [course.client.get("/checker/v1/queue", headers={"X-Auth-Token": k}) for k in keys]
    assert [reply.status_code for reply in tries] == [401, 200]
    page.get_by_role("button", name="Remove studio").click()
    expect(dialog).to_contain_text("0 subscriptions")
    confirm(page, "Remove")
    expect(page.locator("td.name")).to_have_text(["root"])

    tab(page, "Projects")
    expect(cell(page, "art", "Jobs this month")).to_have_text("1")
    page.get_by_role("link", name="art", exact=True).click()
    ok(course.client.patch("/checker/v1/queue/essay", json={"closes": 2**32}), 204)
    page.get_by_role("button", name="Suspend art").click()
    dialog.get_by_label("Reason").fill(MARKUP)
    confirm(page, "Suspend")
    expect(page.locator(".callout")).to_contain_text(MARKUP)
    expect(cell(page, "essay", "State")).to_have_text("Closes even if still suspended")
    page.get_by_role("button", name="Resume art").click()
    confirm(page, "Resume")
    expect(page.locator("h1")).to_have_text("art Active")

    page.get_by_role("link", name="Audit trail").click()
    done = "project.resume project.suspend queue.put "
    done += "account.remove account.rotate account.add quota.set"
    expect(page.locator("td.name")).to_have_text(done.split())
    expect(cell(page, "project.suspend", "Details")).to_contain_text(MARKUP)
    page.go_back()
    page.get_by_role("button", name="Remove art").click()
    dialog.get_by_role("button", name="Remove").click()
    expect(dialog.get_by_role("alert")).to_contain_text("not the project's name")
    dialog.get_by_label("Type its name").fill("art")
    confirm(page, "Remove")
    expect(page.locator("h1")).to_have_text("Projects")
    assert host.get("removal/art").status_code == 200


def test_on_a_phone_the_pages_fit_and_the_picker_has_room(new_page, host):
    name = MARKUP + "Long" * 20
    course = host.course(name)
    course.submit()
    course.pause()
    page = new_page(viewport={"width": 375, "height": 740})
    host.sign_in(page)
    too_wide = """[...document.querySelectorAll("html, section")]
        .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.ariaLabel)"""
    for title in ("Accounts", "Attention", "Quotas", "Audit", "Projects", name):
        if title == name:
            page.get_by_role("link", name=name).click()
        else:
            tab(page, title)
        expect(page.locator("h1")).to_contain_text(title)
        expect(page.locator("main")).to_contain_text("root" if title == "Accounts" else name)
        assert (page.evaluate(too_wide), page.locator("#planted").count()) == ([], 0), title
    assert page.get_by_label("Project", exact=True).bounding_box()["width"] > 250
