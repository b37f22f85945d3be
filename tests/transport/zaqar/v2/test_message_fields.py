import hashlib

from tests.support import calls
from tests.support.calls import JSON, ok
from tests.support.v2 import QUEUE, claim, post


async def test_only_v2_counts_claims(api):
    await post(api, 1)
    for count in (1, 2):
        url, (message,) = await claim(api)
        assert (message["claim_count"], "checksum" in message) == (count, False)
        ok(await api.delete(url), 204)
    assert "claim_count" not in (await calls.listed(api))[0]


async def test_a_checksum_covers_the_body_as_python_writes_it(make_api):
    api = await make_api({"zaqar.checksums": True})
    batch = '{"messages":[{"body":{"b":"é","a":[1,2]}}]}'
    ok(await api.post(f"{QUEUE}/messages", content=batch, headers=JSON), 201)
    digest = hashlib.md5(rb'{"b": "\u00e9", "a": [1, 2]}').hexdigest()
    assert "checksum" not in (await calls.listed(api))[0]
    shown = await calls.listed(api, QUEUE) + (await claim(api))[1]
    assert [message["checksum"] for message in shown] == [f"MD5:{digest}"] * 2
