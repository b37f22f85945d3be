"""Only hashes of keys and passwords are stored."""

import hashlib
import hmac
import secrets

KEY_PREFIX = "cq_"

_COST, _BLOCK, _PARALLELISM = 1 << 14, 8, 5


def new_key() -> str:
    return KEY_PREFIX + secrets.token_urlsafe(32)


def hash_key(key: str) -> str:
    """A key is too random to guess, so a quick hash is enough."""
    return hashlib.sha256(key.encode()).hexdigest()


def hash_password(password: str) -> str:
    """This is slow, so do not call it on the event loop."""
    return _scrypt(password, _COST, _BLOCK, _PARALLELISM, secrets.token_hex(16))


def password_matches(password: str, stored: str | None) -> bool:
    """This is equally slow with no stored hash, so timing does not reveal which names exist."""
    if stored is None:
        hash_password(password)
        return False
    _, n, r, p, salt, _ = stored.split("$")
    return hmac.compare_digest(_scrypt(password, int(n), int(r), int(p), salt), stored)


def _scrypt(password: str, n: int, r: int, p: int, salt: str) -> str:
    digest = hashlib.scrypt(password.encode(), salt=salt.encode(), n=n, r=r, p=p)
    return f"scrypt${n}${r}${p}${salt}${digest.hex()}"
