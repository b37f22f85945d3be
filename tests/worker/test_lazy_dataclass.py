import dataclasses
import pickle
import typing

import pytest

import checkerq.worker
from checkerq.worker import Job
from checkerq.worker.lazy_dataclass import LazyDataclass
from checkerq.worker.runs.records import Run


def refuses(change):
    with pytest.raises(dataclasses.FrozenInstanceError):
        change()
    return True


def extended(cls):
    class Doubled(cls):
        def __init__(self, half):
            super().__init__(x=2 * half)

    return Doubled


@pytest.mark.parametrize(
    "holds",
    [
        lambda cls, one: cls(x=1) == one,
        lambda cls, one: one != cls._of(x=2, names={}, _own=0),
        lambda cls, one: cls(x=1).names is not cls(x=1).names,
        lambda cls, one: repr(one).endswith("Point(x=1, names={})"),
        lambda cls, one: dataclasses.asdict(one) == {"x": 1, "names": {}, "_own": 0},
        lambda cls, one: dataclasses.replace(one, x=2).x == 2,
        lambda cls, one: hash(cls._of(x=1, names=(), _own=0)) == hash(cls(x=1, names=())),
        lambda cls, one: refuses(lambda: setattr(one, "x", 2)),
        lambda cls, one: refuses(lambda: delattr(one, "x")),
        lambda cls, one: extended(cls)(2).x == 4,
        lambda cls, one: dataclasses.make_dataclass("More", "y", bases=(cls,), frozen=True)(2, x=1),
    ],
)
def test_it_is_a_dataclass_however_it_is_first_used(holds):
    class Point(LazyDataclass):
        x: int
        names: dict = {}  # noqa: RUF012
        _own: int = 0

    assert holds(Point, Point._of(x=1, names={}, _own=0))


def test_the_public_classes_can_be_pickled_and_inspected():
    job = Job(id="1", queue="q", type="job", payload=[1])
    assert pickle.loads(pickle.dumps(job)) == job
    assert typing.get_type_hints(Job)["owner"] == str | None
    assert (checkerq.worker.Run, hasattr(checkerq.worker, "Walk")) == (Run, False)
