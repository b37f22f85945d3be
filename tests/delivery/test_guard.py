"""The guard as a pure function. Nothing here connects or resolves."""

from ipaddress import ip_address

import pytest

from checkerq.delivery.guard import Guard
from checkerq.errors import Invalid

STRICT = Guard([], allow_loopback=False)
OPEN = Guard([], allow_loopback=True)
LAX = Guard(["0.0.0.0/0", "::/0"], allow_loopback=True)

PUBLIC = "8.8.8.8 2606:4700::1111 ::ffff:8.8.8.8 64:ff9b::808:808"
LOOPBACK = "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1"
PRIVATE = """10.0.0.1 172.16.0.1 192.168.1.1 100.64.0.1 240.0.0.1 fd12::1 fec0::1 ::ffff:10.0.0.1
    64:ff9b::a00:1 2002:a00:1:: ::a00:1"""
NEVER = """169.254.169.254 fe80::1 fe80::1%eth0 ::ffff:169.254.169.254 64:ff9b::a9fe:a9fe
    2002:a9fe:a9fe:: 2001:0:808:808::5601:5601 100.100.100.200 168.63.129.16 192.0.0.192
    fd00:ec2::254 fd20:ce::254 0.0.0.0 :: 224.0.0.1 ff02::1"""


def passes(guard, address):
    return guard.why_refused(ip_address(address)) is None


@pytest.mark.parametrize(
    ("addresses", "guards"),
    [(PUBLIC, [STRICT, OPEN, LAX]), (LOOPBACK, [OPEN, LAX]), (PRIVATE, [LAX]), (NEVER, [])],
    ids=["public", "loopback", "private", "never"],
)
def test_each_kind_of_address_passes_only_the_guards_that_allow_it(addresses, guards):
    for address in addresses.split():
        assert [g for g in (STRICT, OPEN, LAX) if passes(g, address)] == guards, address


def test_the_allow_list_opens_only_what_it_names():
    guard = Guard(["10.1.0.0/16", "192.168.0.7"], allow_loopback=False)
    addresses = ["10.1.2.3", "192.168.0.7", "10.2.0.1", "192.168.0.8", "127.0.0.1"]
    assert [address for address in addresses if passes(guard, address)] == addresses[:2]


@pytest.mark.parametrize(
    "host", ["localhost", "A.LocalHost.", "127.1", "0x7f.1", "2130706433", "[::1]", "10.0.0.1:81"]
)
def test_a_url_that_plainly_leads_to_a_refused_address_is_refused(host):
    with pytest.raises(Invalid, match="callback leads to"):
        STRICT.check_url(f"http://{host}/", "callback")


@pytest.mark.parametrize(
    "url",
    [
        "ftp://lms.test/",
        "http:///path",
        "http://lms.test:0/",
        "http://lms.test:65536/",
        "http://[::1/",
        "http://me:secret@lms.test/",
        "http://lms.test/\r\nHeader: 1",
        " http://lms.test/",
        "http://é.test/",
        "http://\N{KELVIN SIGN}.test/",
        "http://lms.test/" + "x" * 4096,
    ],
    ids=lambda url: ascii(url[:30]),
)
def test_an_unusable_url_is_refused(url):
    with pytest.raises(Invalid, match="callback must"):
        LAX.check_url(url, "callback")
