import random

import pytest

from tests.support import lms as xq
from tests.support.lms import envelope

URL = "http://127.0.0.1/never-graded"
MULTIPART, FORM = "multipart/form-data; boundary=B", "application/x-www-form-urlencoded"
END = b"--B--\r\n"


@pytest.fixture
def store_uri(tmp_path):
    """Forms are read before any store is."""
    return f"sqlite://{tmp_path}/store.db"


def part(disposition, data=b"x"):
    return b"--B\r\nContent-Disposition: form-data; %s\r\n\r\n%s\r\n" % (disposition, data)


FIELDS = part(b'name="xqueue_header"', xq.header(URL).encode()) + part(b'name="xqueue_body"')
FILE = part(b'name="a"; filename="a"')


async def send(api, body, media=MULTIPART, route="submit"):
    return envelope(
        await api.post(f"/xqueue/{route}/", content=body, headers={"Content-Type": media})
    )


async def test_a_malformed_body_is_refused_on_every_route(api):
    odd_parts = [
        b'filename="a"',
        b'name="\xff"; filename="a"',
        b'name="a\0"; filename="a"',
        b'name="%s"; filename="a"' % (b"n" * 256),
        b'name="%s"' % (b"n" * 9000),
        b"name=a; filename*=nonesuch''a",
        b"name=a; filename*=hex''%ff",
        b'name="a"\r\nContent-Transfer-Encoding: base64',
    ]
    bodies = [(FIELDS + part(odd) + END, MULTIPART) for odd in odd_parts]
    bodies += [(cut, MULTIPART) for cut in (b"", END, FIELDS, FIELDS + FILE, FIELDS * 40 + END)]
    bodies += [(FIELDS + END, MULTIPART[:-1] + boundary) for boundary in ("", "C", "B" * 71)]
    bodies += [(b"a=1&" * 100, FORM), (b"xqueue_header=%ff&username=%ff", FORM), (b"\xff%", FORM)]
    for body, media in bodies:
        for route in ("submit", "put_result", "login"):
            assert (await send(api, body, media, route))[0] == 1, (route, body[-200:], media)
    assert await xq.length(api) == 0
    assert await send(api, FIELDS + FILE + END) == (0, "1")


@pytest.mark.slow
async def test_a_damaged_body_always_gets_an_envelope(api):
    chance, codes = random.Random(1), set()
    for _ in range(300):
        body = bytearray(FIELDS + FILE + END)
        at = chance.randrange(len(body))
        noise = chance.choice([b"", b'"', b"\r\n", b"--B", b"\xff", b"\0", b";", b"\\", b"*="])
        body[at : at + chance.randrange(4)] = noise
        codes.add((await send(api, bytes(body)))[0])
    assert codes == {0, 1}


async def test_a_body_may_arrive_a_byte_at_a_time(api):
    data = b"\r\n--\r\n-B\r\n"

    async def trickle():
        for byte in FIELDS + part(b'name="a"; filename="a"', data) + END:
            yield bytes([byte])

    assert await send(api, trickle()) == (0, "1")
    assert await xq.downloads(api, await xq.pull(api)) == {"a": data}


async def test_each_limit_is_named_in_its_refusal(make_api):
    limits = {"max_files": 2, "max_file_bytes": 10, "max_submission_bytes": 500}
    api = await make_api({f"grading.{name}": value for name, value in limits.items()})
    for options, words in (
        ({"files": dict.fromkeys("abc", b"")}, "at most 2 files"),
        ({"files": {"a": b"x" * 11}}, "at most 10 bytes"),
        ({"body": "x" * 501}, "at most 500 bytes"),
        ({"body": "x" * 501, "files": {"a": b""}}, "at most 500 bytes"),
        ({"body": "\0" * 100}, "at most 500 bytes"),
    ):
        code, content = await xq.try_submit(api, URL, **options)
        assert (code, words in content) == (1, True), content
    assert await xq.submit(api, URL, files=dict.fromkeys("ab", b"x" * 10)) == "1"


async def test_an_oversized_result_leaves_the_lease_in_force(make_api, lms):
    api = await make_api({"grading.max_result_bytes": 500})
    await xq.submit(api, lms.url)
    pulled = await xq.pull(api)
    for text in ("x" * 501, "\0" * 100, "x" * 100_000, "x" * 300_000):
        code, reason = await xq.put_result(api, pulled, text)
        assert (code, "at most 500 bytes" in reason) == (1, True)
    assert await xq.put_result(api, pulled) == (0, "")
