import os
import shutil
import uuid
from contextlib import ExitStack, closing

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.console.browsing import Course, Site
from tests.support.server import Server

QUIET = ["--disable-gpu", "--disable-quic", "--disable-sync", "--no-proxy-server"]


# Not for the session: Playwright holds an event loop, beside which no async test can run.
@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def new_page(browser):
    """Opens pages, and fails the test if a script on one throws."""
    thrown = []
    with ExitStack() as stack:

        def new(**options):
            page = stack.enter_context(browser.new_context(**options)).new_page()
            page.on("pageerror", lambda error: thrown.append(error))
            return page

        yield new
    assert not thrown


@pytest.fixture
def page(new_page):
    return new_page()


@pytest.fixture(scope="session")
def open_server(tmp_path_factory):
    folder, env = tmp_path_factory.mktemp("console"), {"CHECKERQ_DELIVERY_RETRY_FOR": 1}
    with closing(Server(["--bind", "127.0.0.1:0"], folder, env)) as server:
        yield server
    assert "Traceback" not in server.output, server.output


@pytest.fixture
def course(browser, open_server):
    return Course(open_server, f"course-{uuid.uuid4().hex[:8]}")


@pytest.fixture
def site():
    with Site() as site:
        yield site
        site.shutdown()
