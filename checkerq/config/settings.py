"""Every setting, with its range and default. etc/checkerq.toml says what each one means."""

import os
import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated
from urllib.parse import quote, urlsplit

from msgspec import Meta, Struct

from checkerq.errors import BadSetting, quoted

DAY = 86_400

Text = Annotated[str, Meta(min_length=1)]
Count = Annotated[int, Meta(ge=1, le=1000)]
Seconds = Annotated[int, Meta(ge=1, le=3650 * DAY)]
Pause = Annotated[int, Meta(ge=0, le=3650 * DAY)]
# A payload and its result share one record, and MongoDB's hold 16 MiB.
Bytes = Annotated[int, Meta(ge=256, le=7 << 20)]


class Section(Struct, frozen=True, kw_only=True):
    def _require_order(self, section: str, *names: str) -> None:
        for low, high in pairwise(names):
            if getattr(self, low) > getattr(self, high):
                raise BadSetting(
                    f"{section}.{low} ({getattr(self, low)}) must not exceed "
                    f"{section}.{high} ({getattr(self, high)})."
                )


class Limits(Section, frozen=True):
    max_queue_name_length: Annotated[int, Meta(ge=1, le=256)] = 64
    max_metadata_bytes: Bytes = 65_536
    max_post_bytes: Bytes = 262_144
    max_nesting: Annotated[int, Meta(ge=4, le=250)] = 100
    max_wait: Pause = 60

    default_page_size: Count = 10
    max_queues_per_page: Count = 20
    max_messages_per_page: Count = 20
    max_messages_per_post: Count = 20
    max_messages_per_claim: Count = 20

    min_message_ttl: Seconds = 60
    default_message_ttl: Seconds = 3600
    max_message_ttl: Seconds = 14 * DAY
    min_claim_ttl: Seconds = 60
    default_claim_ttl: Seconds = 300
    max_claim_ttl: Seconds = 43_200
    min_claim_grace: Pause = 60
    default_claim_grace: Pause = 60
    max_claim_grace: Pause = 43_200

    def __post_init__(self) -> None:
        for name in ("message_ttl", "claim_ttl", "claim_grace"):
            self._require_order("limits", f"min_{name}", f"default_{name}", f"max_{name}")


class Grading(Section, frozen=True):
    lease_seconds: Seconds = 60
    max_lease_seconds: Seconds = 43_200
    max_lease_count: Count = 20
    max_attempts: Count = 3
    retry_delay: Pause = 5
    max_retry_delay: Pause = 300
    max_age: Seconds = 14 * DAY
    retention: Seconds = 7 * DAY
    max_submission_bytes: Bytes = 4 << 20
    max_result_bytes: Bytes = 4 << 20

    def __post_init__(self) -> None:
        self._require_order("grading", "lease_seconds", "max_lease_seconds")
        self._require_order("grading", "retry_delay", "max_retry_delay")


class Config(Section, frozen=True):
    bind: Text = "127.0.0.1:8888"
    workers: Annotated[int, Meta(ge=1, le=256)] = 1
    data: Text = "checkerq-data"
    store: str = ""
    admin_mode: bool = True
    shutdown_timeout: Seconds = 30
    idle_timeout: Seconds = 75
    limits: Limits = Limits()
    grading: Grading = Grading()

    def __post_init__(self) -> None:
        split_address(self.bind)
        _check_path(self.data, "data")
        try:
            urlsplit(self.store)
        except ValueError:
            raise BadSetting(
                "store is not a valid URI. Percent-encode any brackets in a password."
            ) from None

    @property
    def data_file(self) -> Path:
        return Path(self.data).expanduser().absolute() / "checkerq.db"

    @property
    def store_uri(self) -> str:
        return self.store or f"sqlite://{quote(str(self.data_file))}"


def _check_path(text: str, name: str) -> None:
    try:
        path = str(Path(text).expanduser())
        if b"\0" not in os.fsencode(path) + path.encode():
            return
        cause = "holds a NUL"
    except RuntimeError:
        cause = "starts with an unknown home folder"
    except UnicodeError:
        cause = "needs a UTF-8 name and a UTF-8 locale"
    raise BadSetting(f"{name} is {quoted(text)}, which {cause}.")


def split_address(address: str, name: str = "bind") -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not re.fullmatch(r"[^/\s]+:[0-9]{1,5}", address) or int(port) > 65_535:
        raise BadSetting(f"{name} must be HOST:PORT, as in 127.0.0.1:8888, not {quoted(address)}.")
    return host.strip("[]"), int(port)
