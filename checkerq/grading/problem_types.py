"""Problem types check payloads and results. Packages add theirs as entry points."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from stevedore import ExtensionManager

from checkerq import documents, threads
from checkerq.errors import BadSetting, Invalid
from checkerq.validation import Definition, Schema

NAMESPACE = "checkerq.problem_types"

Subject = Literal["payload", "result"]


class ProblemType:
    """Set the schemas, and extend the checks with what a schema cannot say.

    A check refuses by raising `checkerq.errors.Invalid`. Checks run on threads, and several
    may run at once.
    """

    payload_schema: ClassVar[Definition] = {}
    result_schema: ClassVar[Definition] = {}

    def __init__(self) -> None:
        self._payload, self._result = Schema(self.payload_schema), Schema(self.result_schema)

    def check_payload(self, payload: Any) -> None:
        self._payload.check(payload, ("payload",))

    def check_result(self, result: Any) -> None:
        """Checks a SUCCESS result. An ERROR result may be any object."""
        self._result.check(result, ("result",))


class ProblemTypes:
    def __init__(self) -> None:
        found: ExtensionManager[Any] = ExtensionManager(
            NAMESPACE, invoke_on_load=True, on_load_failure_callback=_refuse
        )
        self._known: dict[str, ProblemType] = {e.name.lower(): e.obj for e in found if e.obj}
        self._threads = threads.Threads("problem-type", 16, 2)

    def is_quick(self, name: str, subject: Subject, data: bytes = b"") -> bool:
        """Whether `check_now` is sure to delay nobody. That is never known of a plug-in's check."""
        if (found := self._checking(name, subject)) is None:
            return True
        return _is_built_in(found) and len(data) <= threads.INLINE_BYTES

    def check_now(self, name: str, subject: Subject, data: bytes) -> Invalid | None:
        """Returns the refusal, if the type does not accept this JSON."""
        if (found := self._checking(name, subject)) is None:
            return None
        check: Callable[[Any], None] = getattr(found, f"check_{subject}")
        try:
            if _is_built_in(found):
                check(documents.outline(data, getattr(found, f"{subject}_schema")["properties"]))
            else:
                check(documents.load(data))
        except Invalid as refusal:
            # The traceback would keep the parsed value in memory.
            return refusal.with_traceback(None)
        return None

    async def check(self, name: str, subject: Subject, data: bytes) -> Invalid | None:
        found = self._checking(name, subject)
        if found is None or _is_built_in(found):
            size = len(data) if found else 0
            return await threads.compute(size, self.check_now, name, subject, data)
        return await self._threads.run(self.check_now, name, subject, data)

    def _checking(self, name: str, subject: Subject) -> ProblemType | None:
        """The type, unless it accepts any value. Then the value does not have to be parsed."""
        if (found := self._known.get(name)) is None:
            return None
        method = f"check_{subject}"
        extended = getattr(type(found), method) is not getattr(ProblemType, method)
        return found if extended or getattr(found, f"{subject}_schema") else None


def _is_built_in(found: ProblemType) -> bool:
    """These look only at the fields that their schemas name."""
    return type(found).__module__.startswith("checkerq.")


def _refuse(manager: object, entry_point: Any, error: BaseException) -> None:
    # Carrying on would let that type's results through unchecked.
    raise BadSetting(f"The problem type {entry_point.name!r} cannot be loaded: {error}")
