"""A course to look at, and the steps that browser tests share."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, urlencode

from playwright.sync_api import expect

from tests.support.calls import ok


class Course:
    """One project, through the API."""

    def __init__(self, server, name, **options):
        self.name, self.url, self.client = name, server.url, server.client(name, **options)

    def console(self, page="queues", **query):
        return f"{self.url}/console/?project={self.name}#/{page}?{urlencode(query)}"

    def submit(self, queue="labs", payload="work", **fields):
        body = {"type": "essay", "payload": payload, **fields}
        return ok(self.client.post(f"{_path(queue)}/submission", json=body), 201)

    def lease(self, queue="labs", **terms):
        reply = self.client.post(f"{_path(queue)}/lease", json=terms)
        return [] if reply.status_code == 204 else ok(reply, 201)["submissions"]

    def update(self, submission, **fields):
        ok(self.client.patch(submission["url"], json=fields), 204)

    def graded(self, queue="labs", state="SUCCESS", result="fine", checker="runner", **fields):
        self.submit(queue, **fields)
        (submission,) = self.lease(queue, checker=checker)
        self.update(submission, state=state, result=result)
        return submission

    def read(self, submission):
        return ok(self.client.get(submission["url"]))

    def queue(self, queue="labs"):
        return ok(self.client.get(_path(queue), params={"detailed": "true"}))

    def pause(self, queue="labs"):
        ok(self.client.patch(_path(queue), json={"paused": True}), 204)

    def failed_deliveries(self):
        return ok(self.client.get("/checker/v1/delivery"))["deliveries"]


def _path(queue):
    return f"/checker/v1/queue/{quote(queue, safe='')}"


class Site(ThreadingHTTPServer):
    """Another origin on loopback, which notes what it is asked for."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Answer)
        self.url, self.status, self.asked = f"http://127.0.0.1:{self.server_port}", 200, []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()


class _Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(self.path)
        self.send_response(self.server.status)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_GET

    def log_message(self, *_):
        pass


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def cell(page, row, column):
    return page.get_by_role("row").filter(has_text=row).locator(f'[data-label="{column}"]')


def refresh(page):
    """As when the tab comes to the front, which is quicker than waiting for the timer."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def confirm(page, verb):
    page.get_by_role("dialog").get_by_role("button", name=verb).click()
    expect(page.get_by_role("dialog")).to_have_count(0)
