"""A queue's metadata: the reserved keys, and JSON-patch."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from checkerq.auth.principal import Principal
from checkerq.config import Config
from checkerq.core.names import MAX_QUEUE_NAME, check_queue_name
from checkerq.delivery import retry_policy
from checkerq.errors import Conflict, Invalid, TooLarge, quoted
from checkerq.grading.policy import policy_fields
from checkerq.model import QueueKey
from checkerq.validation import Schema, fields, integer, list_of, or_null, text

PATCH_MEDIA_TYPE = "application/openstack-messaging-v2.0-json-patch"
PATCH = Schema(
    list_of(
        fields(
            {"op": {"enum": ["add", "replace", "remove"]}, "path": {"type": "string"}, "value": {}},
            required=["op", "path"],
        ),
        1000,
        fewest=0,
    )
)

_ROOT = "/metadata/"
_NO_ENCRYPTION = {
    "enum": [False, None],
    "title": "false (encrypt the disk or the database instead)",
}


class Metadata:
    def __init__(self, config: Config) -> None:
        limits = self._limits = config.limits
        ttl = or_null(integer(limits.min_message_ttl, limits.max_message_ttl))
        self._reserved = {
            **{f"_{name}": rule for name, rule in policy_fields(config.grading).items()},
            "_flavor": or_null(text(64)),
            "_max_messages_post_size": or_null(integer(1, limits.max_post_bytes)),
            "_default_message_ttl": ttl,
            "_default_message_delay": or_null(integer(0, limits.max_message_delay)),
            "_max_claim_count": or_null(integer(1, 1_000_000)),
            "_dead_letter_queue": or_null(text(MAX_QUEUE_NAME)),
            "_dead_letter_queue_messages_ttl": ttl,
            "_enable_encrypt_messages": _NO_ENCRYPTION,
            "_retry_policy": retry_policy.SCHEMA,
        }
        self.schema = Schema(fields(self._reserved))
        self._defaults = {
            "_max_messages_post_size": limits.max_post_bytes,
            "_default_message_ttl": limits.default_message_ttl,
            "_default_message_delay": 0,
            "_max_claim_count": None,
            "_dead_letter_queue": None,
            "_dead_letter_queue_messages_ttl": None,
            "_enable_encrypt_messages": False,
        }

    def with_defaults(self, stored: bytes) -> bytes:
        own = {
            k: v
            for k, v in _split(stored).items()
            if bytes(v) != b"null" or k not in self._defaults
        }
        return msgspec.json.encode({**self._defaults, **own})

    def check(self, metadata: Mapping[str, Any], key: QueueKey, who: Principal) -> None:
        self.schema.check(metadata)
        target = metadata.get("_dead_letter_queue")
        if target and who.key(check_queue_name(target)) == key:
            raise Invalid("_dead_letter_queue must be another queue than this one.")

    def patched(self, stored: bytes, changes: Sequence[Mapping[str, Any]]) -> bytes:
        metadata: dict[str, object] = {**_split(stored)}
        for change in changes:
            name = _key_in(change["path"])
            if change["op"] != "add" and name not in metadata and name not in self._reserved:
                raise Conflict(f"The metadata has no key {quoted(name)} to {change['op']}.")
            if change["op"] == "remove":
                metadata.pop(name, None)
            elif "value" in change:
                metadata[name] = change["value"]
            else:
                raise Invalid(f"The operation {change['op']} needs a value.")
        encoded = msgspec.json.encode(metadata)
        if len(encoded) > (most := self._limits.max_metadata_bytes):
            raise TooLarge(f"The metadata must be at most {most} bytes.")
        return encoded


def fits(stored: bytes, filters: Mapping[str, str]) -> bool:
    """A filter matches a string that equals it, or a number or boolean that is written like it."""
    metadata = msgspec.json.decode(stored) if filters else {}
    return all(
        name in metadata
        and wanted in (metadata[name], msgspec.json.encode(metadata[name]).decode())
        for name, wanted in filters.items()
    )


def _split(stored: bytes) -> dict[str, msgspec.Raw]:
    return msgspec.json.decode(stored, type=dict[str, msgspec.Raw])


def _key_in(path: str) -> str:
    name = path.removeprefix(_ROOT)
    if name == path or not name or "/" in name:
        raise Invalid(f"path must be {_ROOT} and one key, not {quoted(path)}.")
    return name.replace("~1", "/").replace("~0", "~")
