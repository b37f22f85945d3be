"""Pages on other sites: the manual's two ways to follow a submission, and calls with a key."""

import pytest

from tests.support.calls import ok
from tests.support.manual import example
from tests.support.server import run

PAGE = """progressUrl => {
  window.shown = [];
  const show = (event) => shown.push(event.command);
  const done = (state) => { window.ended = state; };
  EXAMPLE
}"""


@pytest.mark.parametrize("way", ["EventSource", "WebSocket"])
def test_a_page_on_another_origin_follows_progress(page, site, start_server, way):
    api, queue = start_server().client(), "/checker/v1/queue/jobs"
    sent = ok(api.post(f"{queue}/submission", json={"type": "job", "payload": 1}), 201)
    (leased,) = ok(api.post(f"{queue}/lease"), 201)["submissions"]
    url = f"/checker/v1/submission/{leased['id']}"
    page.goto(site.url)
    page.evaluate(PAGE.replace("EXAMPLE", example("scheduling", way, "js")), sent["progress_url"])

    api.post(f"{url}/progress", json={"command": "STARTED"}).raise_for_status()
    page.wait_for_function("shown.length === 1")
    ok(api.patch(url, json={"state": "SUCCESS", "result": 1}), 204)

    assert page.wait_for_function("window.ended").json_value() == "SUCCESS"
    assert page.evaluate("shown") == ["STARTED", "FINISHED"]


def test_a_page_on_a_listed_origin_gets_work_graded_with_a_key(page, site, start_server, tmp_path):
    account = ("page", "--project", "course", "--role", "member", "--data", tmp_path)
    key = run("account", "add", *account).stdout.strip()
    env = {"CHECKERQ_AUTH": "accounts", "CHECKERQ_CORS_ORIGINS": site.url}
    server = start_server("--data", tmp_path, env=env)
    page.goto(site.url)
    script = """async ([queue, key]) => {
      const headers = {"X-Auth-Token": key, "Content-Type": "application/json"};
      const call = (method, url, body) => fetch(url, {method, headers, body: JSON.stringify(body)});
      const work = {type: "essay", payload: 1, files: {"a.txt": btoa("words")}};
      const url = (await call("POST", `${queue}/submission`, work)).headers.get("Location");
      const [leased] = (await (await call("POST", `${queue}/lease`)).json()).submissions;
      const result = await (await fetch(leased.files[0].url)).text();
      await call("PATCH", url, {state: "SUCCESS", result});
      return [(await (await call("GET", url)).json()).result, (await call("DELETE", url)).status];
    }"""
    assert page.evaluate(script, [f"{server.url}/checker/v1/queue/jobs", key]) == ["words", 409]
