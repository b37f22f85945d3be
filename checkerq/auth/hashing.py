"""Only hashes of keys and passwords are stored."""

import base64
import hashlib
import hmac
import re
import secrets

KEY_PREFIX = "cq_"

_COST, _BLOCK, _PARALLELISM = 1 << 14, 8, 5
_DJANGO = re.compile(r"pbkdf2_(sha256|sha1)\$([1-9][0-9]{0,6})\$([!-#%-~]+)\$([A-Za-z0-9+/=]+)")


def new_key() -> str:
    return KEY_PREFIX + secrets.token_urlsafe(32)


def hash_key(key: str) -> str:
    """A key is too random to guess, so a quick hash is enough."""
    return hashlib.sha256(key.encode()).hexdigest()


def hash_password(password: str) -> str:
    """This is slow, so do not call it on the event loop."""
    return _scrypt(password, _COST, _BLOCK, _PARALLELISM, secrets.token_hex(16))


def is_django_hash(stored: str) -> bool:
    """Accounts that were imported from XQueue keep the hash that it stored."""
    return _DJANGO.fullmatch(stored) is not None


def password_matches(password: str, stored: str | None) -> bool:
    """This is equally slow with no stored hash, so timing does not reveal which names exist."""
    if stored is None:
        hash_password(password)
        return False
    if django := _DJANGO.fullmatch(stored):
        algorithm, rounds, salt, expected = django.groups()
        digest = hashlib.pbkdf2_hmac(algorithm, password.encode(), salt.encode(), int(rounds))
        return hmac.compare_digest(base64.b64encode(digest).decode(), expected)
    _, n, r, p, salt, _ = stored.split("$")
    return hmac.compare_digest(_scrypt(password, int(n), int(r), int(p), salt), stored)


def _scrypt(password: str, n: int, r: int, p: int, salt: str) -> str:
    digest = hashlib.scrypt(password.encode(), salt=salt.encode(), n=n, r=r, p=p)
    return f"scrypt${n}${r}${p}${salt}${digest.hex()}"
