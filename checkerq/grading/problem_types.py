"""Problem types check payloads and results. Packages add theirs as entry points."""

from typing import Any, ClassVar

from stevedore import ExtensionManager

from checkerq.errors import BadSetting
from checkerq.validation import Definition, Schema

NAMESPACE = "checkerq.problem_types"


class ProblemType:
    """Set the schemas, and extend the checks with what a schema cannot say.

    A check refuses by raising `checkerq.errors.Invalid`. It must be quick and do no I/O.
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
        self._anything = ProblemType()

    def __getitem__(self, name: str) -> ProblemType:
        return self._known.get(name, self._anything)


def _refuse(manager: object, entry_point: Any, error: BaseException) -> None:
    # Carrying on would let that type's results through unchecked.
    raise BadSetting(f"The problem type {entry_point.name!r} cannot be loaded: {error}")
