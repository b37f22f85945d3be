"""The supervising process: gunicorn, which starts the workers and replaces any that die."""

import logging
import os
import shutil
import signal
import socket
import tempfile
from collections.abc import Callable
from typing import Any

from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.glogging import Logger

from checkerq import telemetry
from checkerq.config import Config
from checkerq.config.forms import split_address
from checkerq.errors import BadSetting
from checkerq.transport.server.certificates import certificate_of
from checkerq.transport.server.worker import BACKLOG, HttpServer, Worker


def listen(address: str) -> socket.socket:
    """Bind here, because gunicorn would retry for seconds before it reported a failure."""
    host, port = split_address(address)
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server((host, port), family=family, backlog=BACKLOG)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise BadSetting(f"Cannot listen on {address}: {cause}. Try another --bind.") from None


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Server(BaseApplication):  # type: ignore[misc]
    """`build` runs in each worker, and returns a `worker.Application`."""

    def __init__(
        self,
        config: Config,
        listener: socket.socket,
        build: Callable[[], Any],
        ready: Callable[[], None],
    ) -> None:
        self._config, self._build = config, build
        # Workers inherit it, so that a new one can start even while the files are unusable.
        self._certificate = certificate_of(config)
        self._options = {
            "bind": f"fd://{listener.detach()}",
            "backlog": BACKLOG,
            "workers": config.workers,
            "worker_class": Worker,
            "graceful_timeout": config.shutdown_timeout,
            "control_socket_disable": True,
            "logger_class": _Logger,
            "proc_name": "checkerq",
            "when_ready": lambda _: ready(),
        }
        super().__init__()

    def load_config(self) -> None:
        for name, value in self._options.items():
            self.cfg.set(name, value)

    def load(self) -> HttpServer:
        return HttpServer(self._build(), self._config, self._certificate)

    def run(self) -> None:
        os.environ.pop(telemetry.SHARED_FOLDER, None)
        if self.cfg.workers > 1:
            folder = os.environ[telemetry.SHARED_FOLDER] = tempfile.mkdtemp(
                prefix="checkerq-metrics-"
            )
            self.cfg.set("on_exit", lambda _: shutil.rmtree(folder, ignore_errors=True))
        _Supervisor(self).run()


class _Logger(Logger):  # type: ignore[misc]
    def setup(self, cfg: Any) -> None:
        # gunicorn's own lines go to the root logger, so that they have the same format.
        self.loglevel = logging.WARNING
        self.error_log.propagate = True


class _Supervisor(Arbiter):  # type: ignore[misc]
    def spawn_worker(self) -> Any:
        # Until a new worker has its own handlers, the inherited ones would swallow a SIGTERM.
        # It unblocks the signals when it is ready for them.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, self.worker_class.SIGNALS)
        try:
            return super().spawn_worker()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
