"""Open edX's side of XQueue: a mock LMS, and the calls that it and its graders make."""

import asyncio
import json
import socket
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl

from tests.support.server import until

GRADE = '{"correct": true, "score": 7.5, "msg": "<p>Très bien</p>"}'
STUDENT = {"anonymous_student_id": "a1", "submission_time": "20270115080000", "random_seed": 4}


class Post(NamedTuple):
    path: str
    headers: object
    body: bytes

    @property
    def form(self):
        return dict(parse_qsl(self.body.decode(), keep_blank_values=True))

    @property
    def grade(self):
        return self.form["xqueue_body"]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        post = Post(self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"])))
        site = self.server
        site.posts.append(post)
        site.answering.wait()
        self._send(*site.respond(post))

    def do_GET(self):
        self._send(*self.server.get())

    def _send(self, status, text):
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(text.encode())))
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


class Site(ThreadingHTTPServer):
    """An LMS or a push grader. It refuses connections until it is started."""

    request_queue_size = socket.SOMAXCONN

    def __init__(self, reply=""):
        super().__init__(("127.0.0.1", 0), _Handler, bind_and_activate=False)
        self.server_bind()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.posts, self.respond = [], lambda post: (200, reply)
        self.get = lambda: (405, "")
        self.answering = threading.Event()
        self.answering.set()
        self._thread = threading.Thread(target=self.serve_forever, args=(0.005,))

    def start(self):
        self.server_activate()
        self._thread.start()
        return self

    def close(self):
        self.answering.set()
        if self._thread.is_alive():
            self.shutdown()
        self.server_close()

    async def received(self, count):
        await asyncio.to_thread(until, lambda: len(self.posts) >= count)
        return self.posts


def header(url, queue="jobs", **more):
    return json.dumps({"lms_callback_url": url, "lms_key": "k", "queue_name": queue, **more})


def answer(text="print(1)", **changes):
    body = {"grader_payload": '{"grader": "one.py"}', "student_info": json.dumps(STUDENT)}
    return json.dumps({**body, "student_response": text, **changes})


def grade(**changes):
    return json.dumps({"correct": True, "score": 7.5, "msg": "Good", **changes})


def envelope(response):
    assert response.status_code == 200, response.text
    assert response.content.isascii()
    document = response.json()
    assert document.keys() == {"return_code", "content"}
    return document["return_code"], document["content"]


def accepted(reply):
    assert reply[0] == 0, reply
    return reply[1]


async def login(api, name, password):
    return envelope(await api.post("/xqueue/login/", data={"username": name, "password": password}))


async def try_submit(api, url, body="work", queue="jobs", files=None):
    form = {"xqueue_header": header(url, queue), "xqueue_body": body}
    parts = {name: (name, data) for name, data in (files or {}).items()}
    return envelope(await api.post("/xqueue/submit/", data=form, files=parts))


async def submit(*arguments, **options):
    return accepted(await try_submit(*arguments, **options))


async def ask(api, route, queue="jobs"):
    return envelope(await api.get(f"/xqueue/{route}/", params={"queue_name": queue}))


async def length(api, queue="jobs"):
    return accepted(await ask(api, "get_queuelen", queue))


async def pull(api, queue="jobs"):
    """None if the queue is empty."""
    reply = await ask(api, "get_submission", queue)
    return None if reply == (1, f"Queue '{queue}' is empty") else json.loads(accepted(reply))


async def put_result(api, pulled, text=GRADE):
    form = {"xqueue_header": pulled["xqueue_header"], "xqueue_body": text}
    return envelope(await api.post("/xqueue/put_result/", data=form))


async def downloads(api, pulled):
    urls = json.loads(pulled["xqueue_files"])
    return {name: (await api.get(url)).raise_for_status().content for name, url in urls.items()}


async def deliver(api):
    """Does an in-process node's background work, up to the callbacks that are due."""
    await api.node.store.sweep()
    await api.node.outbox.dispatcher.poll()
    await api.node.outbox.dispatcher.join()
