"""The names and replies of XQueue's operations."""

from functools import partial

from checkerq.transport.shared.description import (
    TEXT,
    Description,
    Operation,
    Reply,
    described,
    record,
    with_files,
)

_NOT_POST = "Always refused: it takes POST"


def describe() -> Description:
    text = record(
        "XQueueReply",
        "XQueue's reply, which may be a refusal.",
        {"return_code": {"type": "integer", "description": "1 is a refusal."}, "content": TEXT},
    )
    length = described({"type": ["integer", "string"]}, "The length, or the cause of a refusal.")
    count = record("XQueueLength", "A queue's length.", {**text["properties"], "content": length})

    def public(content: str) -> dict[int, Reply]:
        return {200: Reply(f"The content is {content}, or the cause of a refusal.", text)}

    to_login = {302: Reply("The caller has not logged in.", location="The login route.")}
    refused = {200: Reply("A refusal.", text)}
    wrong_method = partial(Operation, summary=_NOT_POST, auxiliary=True)
    logout = Operation("logout", "End the session", public("a goodbye"))
    job = "JSON text with xqueue_header, xqueue_body and xqueue_files"
    operations = {
        "POST /login": Operation(
            "login", "Get a session cookie", public("a greeting"), "XQueueLogin"
        ),
        "POST /logout": logout,
        "GET /status": Operation("status", "Ask whether the server is up", public("OK")),
        "POST /submit": Operation(
            "submit",
            "Submit an answer",
            public("the queue's length as text") | to_login,
            body="XQueueForm",
            multipart=lambda form: with_files("XQueueFormWithFiles", form["properties"]),
        ),
        "GET /get_queuelen": Operation(
            "get_queuelen", "Read a queue's length", {200: Reply("The length.", count)} | to_login
        ),
        "GET /get_submission": Operation("get_submission", "Lease a job", public(job) | to_login),
        "POST /put_result": Operation(
            "put_result", "Post a result", public("empty") | to_login, "XQueueForm"
        ),
        "GET /logout": logout._replace(name="logout_by_get", auxiliary=True),
        "GET /submit": wrong_method("submit_by_get", replies=refused | to_login),
        "GET /put_result": wrong_method("put_result_by_get", replies=refused | to_login),
        **{
            f"{method} /login": wrong_method(f"login_by_{method.lower()}", replies=refused)
            for method in ("GET", "PUT", "PATCH", "DELETE")
        },
    }
    about = "Open edX's XQueue. It takes a key or the cookie from login, and not Basic credentials."
    return Description("xqueue", about, operations, name_prefix="xqueue_")
