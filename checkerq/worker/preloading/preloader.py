"""Keeps a worker's templates or spares, and replaces those whose grader has been edited."""

import logging
import os
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Generic, TypeVar

from checkerq.worker.faults import Interrupted, WorkerFault
from checkerq.worker.graders import Program
from checkerq.worker.preloading.loaded import Fork, Loaded, Spare, Template, parts_of
from checkerq.worker.runs.bubblewrap import outermost
from checkerq.worker.sandbox import Bubblewrap
from checkerq.worker.slots import Launcher, Slot

log = logging.getLogger("checkerq.worker")
L = TypeVar("L", bound=Loaded)

_MAX_GRADERS = 4
"""A folder of challenges has many graders. Only those that were used last stay loaded."""
_POLL_INTERVAL, _REFRESH_INTERVAL = 0.1, 1.0


class Preloader(ABC, Generic[L]):
    def __init__(self, launcher: Launcher, kind: type[L], most: int) -> None:
        self._launcher, self._kind, self._most = launcher, kind, most
        self._loaded: list[L] = []
        """The one that was used last is at the end."""
        self._unfit: dict[object, L] = {}
        """Those that met an obstacle. They are closed, but can still tell of an edit."""
        self._lock, self._closed = threading.RLock(), threading.Event()
        threading.Thread(target=self._keep_fresh, daemon=True).start()

    @abstractmethod
    def slot(
        self, program: Program, seconds: float, check_wanted: Callable[[], None]
    ) -> AbstractContextManager[Slot]:
        """Waits up to `seconds` for the grader to load. If that fails, the slot is a fresh one."""

    def forget(self) -> None:
        with self._lock:
            for one in list(self._loaded):
                self._drop(one)

    def close(self) -> None:
        self._closed.set()
        self.forget()

    def _find(self, program: Program) -> L | None:
        """One that is loaded or loading, or None if this grader cannot be preloaded."""
        key = _key(program)
        if (unfit := self._unfit.get(key)) and not unfit.is_edited():
            return None
        for one in self._of(program):
            if one.is_usable():
                self._loaded.remove(one)
                self._loaded.append(one)
                return one
            self._drop(one)
        return self._add(program)

    def _of(self, program: Program) -> list[L]:
        return [one for one in self._loaded if _key(one.program) == _key(program)]

    def _add(self, program: Program) -> L | None:
        if self._closed.is_set():
            return None
        self._loaded.append(new := self._kind(self._launcher, program))
        if len(self._loaded) > self._most:
            self._drop(self._loaded[0])
        return new

    def _drop(self, one: L) -> None:
        self._loaded.remove(one)
        one.close()

    def _is_ready(
        self, one: L, arrived: float, seconds: float, check_wanted: Callable[[], None]
    ) -> bool:
        end = arrived + seconds
        while not one.wait(_POLL_INTERVAL):
            check_wanted()
            if time.monotonic() > end or self._hangs(one):
                raise WorkerFault(
                    f"The grader does not load. It ran for more than {seconds:.4g} seconds."
                )
        if one.obstacle:
            with self._lock:
                known = self._unfit.get(_key(one.program))
                self._unfit[_key(one.program)] = one
            if not (known and known.obstacle == one.obstacle):
                log.info("Each job loads the grader anew, because as it loads %s.", one.obstacle)
        # A load that was under way when the job arrived may have missed an edit.
        is_stale = one.began < arrived and one.was_edited_at_once
        return not (one.obstacle or one.has_failed or is_stale)

    def _hangs(self, one: L) -> bool:
        return not one.wait(0) and time.monotonic() - one.began > self._launcher.limits.seconds

    def _keep_fresh(self) -> None:
        """Load an edited grader now, so that the next learner need not wait for it."""
        while not self._closed.wait(_REFRESH_INTERVAL):
            # The next job meets the same trouble, and reports it.
            with self._lock, suppress(WorkerFault, OSError, MemoryError):
                for one in list(self._loaded):
                    if self._hangs(one):
                        self._drop(one)
                    elif not one.was_edited_at_once and one.is_edited():
                        self._drop(one)
                        self._add(one.program)


class Templates(Preloader[Template]):
    def __init__(self, launcher: Launcher) -> None:
        self._users = Counter[Template]()
        super().__init__(launcher, Template, _MAX_GRADERS)

    @contextmanager
    def slot(
        self, program: Program, seconds: float, check_wanted: Callable[[], None]
    ) -> Iterator[Slot]:
        arrived = time.monotonic()
        with self._using(program) as template:
            if template and self._is_ready(template, arrived, seconds, check_wanted):
                try:
                    with closing(Fork(self._launcher, template)) as slot:
                        yield slot
                except Interrupted:
                    # If a reaper was killed, what its job left running ends with the template.
                    self._retire(template)
                    raise
                return
            if template:
                self._retire(template)
        with closing(Slot(self._launcher)) as fresh:
            yield fresh

    @contextmanager
    def _using(self, program: Program) -> Iterator[Template | None]:
        with self._lock:
            if template := self._find(program):
                self._users[template] += 1
        try:
            yield template
        finally:
            if template:
                with self._lock:
                    self._users -= Counter([template])
                    self._close_if_unused(template)

    def _retire(self, template: Template) -> None:
        with self._lock:
            if template in self._loaded:
                self._drop(template)

    def _drop(self, one: Template) -> None:
        self._loaded.remove(one)
        self._close_if_unused(one)

    def _close_if_unused(self, template: Template) -> None:
        # Closing it would kill the jobs that were forked from it.
        if template not in self._loaded and template not in self._users:
            template.close()


class Spares(Preloader[Spare]):
    """A spare takes the place of a job that has ended, so it needs no memory beyond the jobs'."""

    def __init__(self, launcher: Launcher, count: int) -> None:
        self._count, self._taken = count, 0
        super().__init__(launcher, Spare, count + _MAX_GRADERS - 1)

    @contextmanager
    def slot(
        self, program: Program, seconds: float, check_wanted: Callable[[], None]
    ) -> Iterator[Slot]:
        arrived = time.monotonic()
        with self._lock:
            if spare := self._find(program):
                self._loaded.remove(spare)
            self._taken += 1
        try:
            if spare:
                with closing(spare):
                    if is_ready := self._is_ready(spare, arrived, seconds, check_wanted):
                        yield spare
            if not (spare and is_ready):
                with closing(Slot(self._launcher)) as fresh:
                    yield fresh
                return
        finally:
            with self._lock:
                self._taken -= 1
        # The job has its result, and trouble with the next one's sandbox must not lose it.
        with self._lock, suppress(WorkerFault, OSError):
            for _ in range(self._count - self._taken - len(self._of(program))):
                self._add(program)


def preloader_for(launcher: Launcher, spares: int) -> Templates | Spares | None:
    if isinstance(launcher.sandbox, Bubblewrap):
        return Spares(launcher, spares) if spares else None
    # Any other sandbox may have limits of its own, which waiting for a job would use up.
    return Templates(launcher) if launcher.sandbox is None and _has_pidfd() else None


def _has_pidfd() -> bool:
    """A reaper needs this, which only Linux has."""
    try:
        os.close(os.pidfd_open(os.getpid()))
    except (AttributeError, OSError):
        return False
    return True


def _key(program: Program) -> object:
    # The phases of a challenge each name their own file in its folder, and can still share a load.
    paths = (outermost(program.reads), program.writes, program.hides)
    return tuple(map(tuple, (*parts_of(program)[:2], *paths)))
