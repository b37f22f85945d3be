"""The steps that tests of files share."""

import base64
import json

from tests.support import calls


def encoded(files):
    return {name: base64.b64encode(data).decode() for name, data in files.items()}


def multipart(document, files):
    parts = [(name, ("upload", data, "text/html")) for name, data in files.items()]
    return [("submission", (None, json.dumps(document))), *parts]


async def upload(api, files, headers=None, **fields):
    parts = multipart({"type": "essay", "payload": "work", **fields}, files)
    return await api.post(f"{calls.CHECKER_QUEUE}/submission", files=parts, headers=headers)


async def downloaded(api, files):
    replies = {file["name"]: await api.get(file["url"]) for file in files}
    assert {reply.status_code for reply in replies.values()} == {200}
    return {name: reply.content for name, reply in replies.items()}


async def stored_bytes(api):
    return (await api.node.store.usage("default", True)).bytes
