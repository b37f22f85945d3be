"""The server's TLS certificate, which is read again whenever its files change."""

import logging
import ssl
from pathlib import Path

from checkerq.config import Config
from checkerq.errors import BadSetting

log = logging.getLogger(__name__)


class Certificate:
    """Unusable files raise `BadSetting` at first. Later, the last good pair is kept instead."""

    def __init__(self, config: Config) -> None:
        self._paths = (config.tls_certificate, config.tls_key)
        self._loaded = self._seen = self._versions()
        self._current = self._load()
        self.listening = self._current
        """The context to listen with. It passes each new connection to the current one."""
        self.listening.sni_callback = self._choose

    def refresh(self) -> None:
        versions, earlier = self._versions(), self._seen
        self._seen = versions
        if versions == self._loaded:
            return
        try:
            self._current = self._load()
        except BadSetting as error:
            if versions != earlier:
                return  # One of the two files may still be on its way.
            log.warning("%s The earlier certificate stays in use.", error)
        else:
            log.info("Loaded the renewed TLS certificate.")
        self._loaded = versions

    def _choose(self, connection: ssl.SSLObject, name: str | None, context: object) -> None:
        connection.context = self._current

    def _load(self) -> ssl.SSLContext:
        # A new context is made, because a failed load would leave the one in use without a key.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(*self._paths, _no_passphrase)
        except (OSError, ValueError) as error:
            pair = "they are not a PEM certificate and its key"
            cause = pair if isinstance(error, ssl.SSLError | ValueError) else error.strerror
            raise BadSetting(f"Cannot use tls_certificate and tls_key: {cause}.") from None
        return context

    def _versions(self) -> list[tuple[int, ...]]:
        try:
            found = [Path(path).stat() for path in self._paths]
        except (OSError, ValueError):
            return []
        return [(file.st_ino, file.st_size, file.st_ctime_ns) for file in found]


def certificate_of(config: Config) -> Certificate | None:
    return Certificate(config) if config.tls_certificate else None


def _no_passphrase() -> str:
    raise BadSetting("tls_key must not be encrypted.")
