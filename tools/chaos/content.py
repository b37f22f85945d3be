"""The bodies, results and files that clients send, and their digests."""

import hashlib
from random import Random

from tools.chaos.history import Item

FILE_NAME = "answer.bin"

# Content over 8 KiB is stored apart from its record, so some sizes lie on either side of that.
_LARGE_TEXTS = ((8_000, 8_400), (8_400, 24_000))
_FILES = ((1, 8_000), (8_000, 8_400), (8_400, 40_000), (8_400, 40_000), (200_000, 600_000))


def tag_of(label: str) -> int:
    """The number by which syncs.c recognises a text when SQLite writes it."""
    return int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest())


def text(label: str, random: Random, large_share: float) -> str:
    size = random.randint(*random.choice(_LARGE_TEXTS)) if random.random() < large_share else 0
    # The tag is written twice, because the end of a database page can split one of the copies.
    tags = f"~tag{tag_of(label):016x}" * 2
    return f"{label}|{tags}|{random.randbytes(size // 2).hex()}"


def file(random: Random, share: float) -> bytes:
    """Empty if no file is to be sent."""
    if random.random() >= share:
        return b""
    return random.randbytes(random.randint(*random.choice(_FILES)))


def digest(data: bytes) -> str:
    """No data has the empty digest."""
    return hashlib.sha256(data).hexdigest()[:16] if data else ""


def label_of(text: str) -> str:
    return text.partition("|")[0]


def item(body: str, id: str = "", token: str = "", file: str | None = None) -> Item:
    return Item(label_of(body), id, token, digest=digest(body.encode()), file=file)


def abridged(result: str) -> str:
    """A result as the history keeps it."""
    return f"{label_of(result)}|{digest(result.encode())}"
