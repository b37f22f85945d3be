import asyncio
import threading

import pytest

from checkerq.auth import hashing, passwords
from tests.support.accounts import PASSWORD, add, caller, status

RIGHT = ("lms", PASSWORD)
STRANGER = "192.0.2.66"


@pytest.fixture(autouse=True)
async def key(api):
    return await add(api, "lms", password=PASSWORD)


@pytest.fixture
def hashings(monkeypatch):
    """The thread of each slow check."""
    threads, real = [], hashing.password_matches

    def spy(*arguments):
        threads.append(threading.current_thread())
        return real(*arguments)

    monkeypatch.setattr(hashing, "password_matches", spy)
    return threads


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(passwords, "LONGEST_PAUSE", 0)


async def use_up_guesses(api, name="lms", **options):
    for n in range(passwords.FREE_GUESSES):
        assert await status(api, auth=(name, f"guess {n}"), **options) == 401


def test_equal_passwords_get_different_hashes():
    assert hashing.hash_password(PASSWORD) != hashing.hash_password(PASSWORD)


async def test_a_password_is_hashed_off_the_loop_and_remembered_for_a_while(api, clock, hashings):
    for _ in range(3 * passwords.FREE_GUESSES):
        assert await status(api, auth=RIGHT) == 200
    assert len(hashings) == 1
    assert await status(api, auth=("lms", "wrong")) == 401
    clock.advance(passwords.REMEMBERED_FOR)
    assert await status(api, auth=RIGHT) == 200
    assert len(hashings) == 3
    assert threading.current_thread() not in hashings


async def test_a_burst_of_logins_is_one_check(api, hashings, no_pauses):
    assert set(await asyncio.gather(*(status(api, auth=RIGHT) for _ in range(40)))) == {200}
    assert len(hashings) == 1


async def test_an_unknown_name_costs_a_hash_too(api, hashings):
    assert await status(api, auth=("who", PASSWORD)) == 401
    assert len(hashings) == 1


async def test_a_guesser_is_throttled_while_the_real_user_gets_in(api, key, clock, no_pauses):
    await use_up_guesses(api, address=STRANGER)
    assert await status(api, auth=RIGHT) == 200
    assert await status(api, auth=("lms", key), address=STRANGER) == 200
    # Even the right guess, or the refusal would tell the guesser that a guess was wrong.
    guesser = caller(api, address=STRANGER, auth=RIGHT)
    for path, expected in (("/checker/v1", 429), ("/v1.1", 503)):
        reply = await guesser.get(path)
        assert (reply.status_code, reply.headers["Retry-After"]) == (expected, "1")
    clock.advance(1)
    assert await status(api, auth=RIGHT, address=STRANGER) == 200


async def test_a_user_at_the_guessers_address_is_delayed_and_not_refused(api, monkeypatch):
    monkeypatch.setattr(passwords, "GUESS_INTERVAL", 0.01)
    for _ in range(2):
        await use_up_guesses(api)
    assert await status(api, auth=RIGHT) == 200


async def test_guesses_spread_over_names_are_throttled_too(api, no_pauses, monkeypatch):
    monkeypatch.setattr(passwords, "FREE_GUESSES", 1)
    found = [await status(api, auth=(f"name{n}", "guess")) for n in range(11)]
    assert found == [401] * 10 + [503]


async def test_an_ipv6_network_is_one_guesser(api, no_pauses):
    await use_up_guesses(api, address="2001:db8::1")
    assert await status(api, auth=RIGHT, address="2001:db8::2") == 503
    assert await status(api, auth=RIGHT, address="2001:db8:0:1::1") == 200


async def test_only_a_trusted_proxy_says_who_is_guessing(make_api, no_pauses):
    api = await make_api({"auth": "accounts", "trusted_proxies": "127.0.0.1"})
    await use_up_guesses(api, headers={"X-Forwarded-For": STRANGER})
    other = {"X-Forwarded-For": "192.0.2.1"}
    assert await status(api, other, auth=RIGHT) == 200
    assert await status(api, other, auth=RIGHT, address=STRANGER) == 503
    assert await status(api, {"X-Forwarded-For": f"192.0.2.1, {STRANGER}"}, auth=RIGHT) == 503
