"""Every setting, with its range and default. etc/checkerq.toml says what each one means."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote, urlsplit

from msgspec import Meta, Struct

from checkerq.config.forms import (
    check_header_name,
    check_login_url,
    check_networks,
    check_origin,
    check_path,
    check_url,
    split_address,
    split_login,
)
from checkerq.errors import BadSetting
from checkerq.units import BYTES, SECONDS

DAY = 86_400
UNLIMITED = -1
ANY_ROLE = "*"
MAX_QUOTA = 2**53

Text = Annotated[str, Meta(min_length=1)]
Count = Annotated[int, Meta(ge=1, le=1000)]
Seconds = Annotated[int, Meta(ge=1, le=3650 * DAY), SECONDS]
Pause = Annotated[int, Meta(ge=0, le=3650 * DAY), SECONDS]
Allowance = Annotated[int, Meta(ge=UNLIMITED, le=MAX_QUOTA)]
# A payload and two forms of its result may share one record, which MongoDB limits to 16 MiB.
Bytes = Annotated[int, Meta(ge=256, le=5 << 20), BYTES]
FileBytes = Annotated[int, Meta(ge=0, le=64 << 30), BYTES]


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
    max_message_delay: Pause = 900
    min_claim_ttl: Seconds = 60
    default_claim_ttl: Seconds = 300
    max_claim_ttl: Seconds = 43_200
    min_claim_grace: Pause = 60
    default_claim_grace: Pause = 60
    max_claim_grace: Pause = 43_200

    def __post_init__(self) -> None:
        for name in ("message_ttl", "claim_ttl", "claim_grace"):
            self._require_order("limits", f"min_{name}", f"default_{name}", f"max_{name}")


class GradingSettings(Section, frozen=True):
    lease_seconds: Seconds = 60
    max_lease_seconds: Seconds = 43_200
    max_lease_count: Count = 20
    max_attempts: Count = 3
    retry_delay: Pause = 5
    max_retry_delay: Pause = 300
    max_age: Seconds = 14 * DAY
    retention: Seconds = 7 * DAY
    mark_retention: Pause = 400 * DAY
    max_submission_bytes: Bytes = 4 << 20
    max_result_bytes: Bytes = 4 << 20
    max_files: Annotated[int, Meta(ge=0, le=5000)] = 1000
    max_file_bytes: FileBytes = 512 << 20
    max_total_file_bytes: FileBytes = 1 << 30
    link_seconds: Seconds = DAY

    def __post_init__(self) -> None:
        self._require_order("grading", "lease_seconds", "max_lease_seconds")
        self._require_order("grading", "retry_delay", "max_retry_delay")


class DeliverySettings(Section, frozen=True):
    allow: tuple[str, ...] = ()
    credentials: tuple[str, ...] = ()
    timeout: Seconds = 15
    concurrency: Count = 100
    retry_delay: Seconds = 2
    max_retry_delay: Seconds = 600
    retry_for: Pause = 3 * DAY

    def __post_init__(self) -> None:
        self._require_order("delivery", "retry_delay", "max_retry_delay")
        check_networks(self.allow, "delivery.allow")
        for entry in self.credentials:
            check_login_url(split_login(entry)[1], "delivery.credentials")


class Zaqar(Section, frozen=True):
    checksums: bool = False
    require_confirmation: bool = False


class Recodex(Section, frozen=True):
    project: Text = "default"
    queue: Text = "recodex"
    client_bind: Text = "127.0.0.1:9658"
    worker_bind: Text = "127.0.0.1:9657"
    http_bind: Text = "127.0.0.1:4567"
    ping_interval_ms: Annotated[int, Meta(ge=10, le=600_000)] = 1000
    liveness: Count = 4
    max_run_seconds: Seconds = 3600
    api_url: str = ""
    api_username: str = ""
    api_password: str = ""
    files_username: Text = "recodex"
    files_password: str = ""
    archive_folder: bool = False
    max_files: Annotated[int, Meta(ge=1, le=5000)] = 1000
    max_file_bytes: FileBytes = 512 << 20

    def __post_init__(self) -> None:
        for name in ("client_bind", "worker_bind", "http_bind"):
            split_address(getattr(self, name), f"recodex.{name}")
        if self.api_url:
            check_url(self.api_url, "recodex.api_url")


class Smtp(Section, frozen=True):
    host: str = ""
    port: Annotated[int, Meta(ge=1, le=65_535)] = 587
    security: Literal["starttls", "tls", "none"] = "starttls"
    username: str = ""
    password: str = ""
    sender: str = ""

    def __post_init__(self) -> None:
        if self.host and not re.fullmatch(r"[^@\s]+@[^@\s]+", self.sender):
            raise BadSetting("With smtp.host, smtp.sender must be a mail address.")


class Quota(Section, frozen=True):
    queues: Allowance = 100_000
    messages: Allowance = UNLIMITED
    bytes: Annotated[Allowance, BYTES] = UNLIMITED
    requests_per_second: Allowance = UNLIMITED
    long_polls: Allowance = 10_000
    subscriptions: Allowance = 1000


class KeystoneRoles(Section, frozen=True):
    """For each role, the Keystone roles that give it, apart from the one of the same name."""

    admin: tuple[str, ...] = ()
    member: tuple[str, ...] = ()
    producer: tuple[str, ...] = ()
    checker: tuple[str, ...] = ()
    reader: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if ANY_ROLE in self.admin:
            raise BadSetting("keystone.roles.admin must name roles. With *, everyone is an admin.")


class Keystone(Section, frozen=True):
    auth_url: str = ""
    username: str = ""
    password: str = ""
    project_name: Text = "service"
    user_domain_name: Text = "Default"
    project_domain_name: Text = "Default"
    interface: Literal["internal", "public", "admin"] = "internal"
    region_name: str = ""
    cafile: str = ""
    admin_project_id: str = ""
    cache_seconds: Pause = 60
    timeout: Seconds = 10
    roles: KeystoneRoles = KeystoneRoles()


class Proxy(Section, frozen=True):
    project_header: Text = "X-Project-Id"
    roles_header: Text = "X-Roles"
    user_header: Text = "X-User-Id"

    def __post_init__(self) -> None:
        for name in self.__struct_fields__:
            check_header_name(getattr(self, name), f"proxy.{name}")


class Config(Section, frozen=True):
    bind: Text = "127.0.0.1:8888"
    workers: Annotated[int, Meta(ge=1, le=256)] = 1
    data: Text = "checkerq-data"
    store: str = ""
    spool: str = ""
    auth: tuple[Literal["accounts", "keystone", "proxy"], ...] = ()
    admin_mode: bool = True
    public_url: str = ""
    trusted_proxies: tuple[str, ...] = ()
    cors_origins: tuple[str, ...] = ()
    tls_certificate: str = ""
    tls_key: str = ""
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["info", "warning", "error"] = "info"
    access_log: bool = False
    audit_retention: Seconds = 730 * DAY
    shutdown_timeout: Seconds = 30
    idle_timeout: Seconds = 75
    read_timeout: Seconds = 20
    limits: Limits = Limits()
    grading: GradingSettings = GradingSettings()
    delivery: DeliverySettings = DeliverySettings()
    zaqar: Zaqar = Zaqar()
    recodex: Recodex = Recodex()
    smtp: Smtp = Smtp()
    quotas: Quota = Quota()
    keystone: Keystone = Keystone()
    proxy: Proxy = Proxy()

    def __post_init__(self) -> None:
        split_address(self.bind)
        check_path(self.data, "data")
        if self.spool:
            check_path(self.spool, "spool")
        try:
            urlsplit(self.store)
        except ValueError:
            raise BadSetting(
                "store is not a valid URI. Percent-encode any brackets in a password."
            ) from None
        if self.public_url:
            check_url(self.public_url, "public_url")
        check_networks(self.trusted_proxies, "trusted_proxies")
        for origin in self.cors_origins:
            check_origin(origin, "cors_origins")
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise BadSetting("tls_certificate and tls_key must be set together.")
        self._check_auth()

    def _check_auth(self) -> None:
        if self.cors_origins and not self.auth:
            raise BadSetting("cors_origins needs auth, or those sites' pages would all be admins.")
        if "proxy" in self.auth and len(set(self.auth)) > 1:
            raise BadSetting("auth cannot combine proxy with another mode.")
        if "proxy" in self.auth and not self.trusted_proxies:
            raise BadSetting("With auth = proxy, trusted_proxies must list the proxy's address.")
        if "keystone" in self.auth:
            for name in ("auth_url", "username", "password"):
                if not getattr(self.keystone, name):
                    raise BadSetting(f"With auth = keystone, keystone.{name} must be set.")
            check_url(self.keystone.auth_url, "keystone.auth_url")

    @property
    def data_file(self) -> Path:
        return Path(self.data).expanduser().absolute() / "checkerq.db"

    @property
    def store_uri(self) -> str:
        return self.store or f"sqlite://{quote(str(self.data_file))}"
