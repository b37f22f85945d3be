"""The manual's two ways for a learner's page to follow a submission."""

import pytest

from tests.support.calls import ok
from tests.support.manual import example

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
