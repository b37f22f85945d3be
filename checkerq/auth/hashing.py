"""Only hashes of keys and passwords are stored."""

import hashlib
import hmac
import secrets

KEY_PREFIX = "cq_"

_COST, _BLOCK, _LANES = 1 << 14, 8, 5


def new_key() -> str:
    return KEY_PREFIX + secrets.token_urlsafe(32)


def hash_key(key: str) -> str:
    """A key is too random to guess, so a quick hash is enough."""
    return hashlib.sha256(key.encode()).hexdigest()


def hash_password(password: str) -> str:
    """Slow: call it off the event loop."""
    return _scrypt(password, _COST, _BLOCK, _LANES, secrets.token_hex(16))


def password_matches(password: str, stored: str | None) -> bool:
    """Slow, and as slow with nothing stored, so that timing does not tell which names exist."""
    if stored is None:
        hash_password(password)
        return False
    _, cost, block, lanes, salt, _ = stored.split("$")
    return hmac.compare_digest(_scrypt(password, int(cost), int(block), int(lanes), salt), stored)


def _scrypt(password: str, cost: int, block: int, lanes: int, salt: str) -> str:
    digest = hashlib.scrypt(password.encode(), salt=salt.encode(), n=cost, r=block, p=lanes)
    return f"scrypt${cost}${block}${lanes}${salt}${digest.hex()}"
