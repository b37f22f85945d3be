"""What a role may do to a message does not depend on the protocol that it asks through."""

import logging

import pytest

from checkerq.auth.principal import Role
from tests.support import calls, v2
from tests.support.accounts import ACCOUNTS, signed_in
from tests.support.calls import CHECKER_QUEUE, ok

WAYS_TO_LIST = (f"{v2.QUEUE}/messages?include_claimed=true", f"{CHECKER_QUEUE}/submission")
WAYS_TO_END = (
    "/v1.1/queues/jobs/messages/{}",
    "/v2/queues/jobs/messages/{}",
    "/v2/queues/jobs/messages?ids={}",
    "/checker/v1/submission/{}",
)


async def plain(member):
    return (await calls.post(member, "work"))[0].rpartition("/")[2]


async def claimed(member):
    made = await plain(member)
    await calls.claim(member)
    return made


async def leased_plain(member):
    made = await plain(member)
    for one in await calls.lease(member, count=20):
        ok(await calls.update(member, one, seconds=90), 204)
    return made


async def submission(member):
    return (await calls.submit(member))["id"]


@pytest.mark.parametrize(
    ("make", "listers", "enders"),
    [
        (plain, "reader", "checker"),
        (claimed, "reader", ""),
        (leased_plain, "reader", ""),
        (submission, "reader producer", "producer"),
    ],
)
async def test_no_route_lets_another_role_list_or_end_it(api, make, listers, enders):
    member, listed, ended = await signed_in(api), set(), set()
    for role in Role:
        client, made = await signed_in(api, role), await make(member)
        if any([made in (await client.get(way)).text for way in WAYS_TO_LIST]):
            listed.add(role)
        for way in WAYS_TO_END:
            await client.delete(way.format(made))
        if (await member.get(f"{v2.QUEUE}/messages/{made}")).status_code == 404:
            ended.add(role)
    assert listed == {"admin", "member", *listers.split()}
    assert ended == {"admin", "member", *enders.split()}


async def test_a_holder_sees_its_own_token_and_a_signed_urls_bearer_only_when_it_claims(api):
    member, checker = await signed_in(api), await signed_in(api, "checker")
    guest = await v2.bearer(api, member, paths=["messages", "claims"], methods=["GET", "POST"])
    first, _ = await v2.post(member, 1, 2)
    _, (held,) = await v2.claim(checker, 1)
    assert ok(await checker.get(first))["claim_id"] == held["claim_id"]
    assert "claim_id" in (await v2.claim(guest))[1][0]
    seen = await calls.listed(guest, v2.QUEUE, include_claimed="true")
    assert ["claim_id" in str(message) for message in seen] == [False, False]


async def test_a_token_in_a_path_is_not_logged(make_api, caplog):
    caplog.set_level(logging.INFO, "checkerq.access")
    member = await signed_in(await make_api(ACCOUNTS | {"access_log": True}))
    token = (await calls.leased(member))["lease"]
    ok(await member.get(f"{v2.QUEUE}/claims/{token}"))
    lines = [str(vars(record)) for record in caplog.records if record.name == "checkerq.access"]
    assert "/claims/" in lines[-1]
    assert token not in lines[-1]
