"""The comparison with a release fails for each kind of break, and passes for additions."""

from abc import ABC, abstractmethod
from enum import StrEnum

import click
import msgspec
import pytest

from tools.surface.commands import describe_command
from tools.surface.comparing import breaks
from tools.surface.names import describe_name


def command(*more, spellings=("--count", "-n"), **changes):
    options = {"type": click.IntRange(1, 9), "default": 3, "envvar": "COUNT"} | changes
    parameters = [click.Argument(["queue"]), click.Option(spellings, **options), *more]
    return describe_command(click.Context(click.Command("go", params=parameters), info_name="go"))


def changes(old, new):
    return breaks(describe_name("it", old), describe_name("it", new))


@pytest.mark.parametrize(
    ("today", "found"),
    [
        ({}, "go is gone"),
        (command(spellings=["--count"]), "go: -n is gone"),
        (command(default=4), "go: --count: default was 3 and is now 4"),
        (command(envvar=None), "go: --count: environment was ['COUNT'] and is now None"),
        (command(type=click.IntRange(2, 9)), "go: --count: min was 1 and is now 2"),
        (command(type=click.IntRange(1, 8)), "go: --count: max was 9 and is now 8"),
        (command(required=True), "go: --count: required was None and is now True"),
        (command(click.Argument(["pool"])), "go: argument 2 is new and required"),
        (command(click.Option(["--to"], required=True)), "go: --to is new and required"),
    ],
)
def test_a_break_in_a_command_is_named(today, found):
    assert found in breaks(command(), today)


def test_a_command_may_accept_more():
    more = click.Argument(["pool"], required=False), click.Option(["--to"])
    today = command(*more, type=click.IntRange(0, 99), envvar=["COUNT", "NUMBER"])
    assert breaks(command(), today) == []


def test_choices_may_be_added_but_not_removed():
    one, two = (command(type=click.Choice(list(text)), default=None) for text in ("a", "ab"))
    assert breaks(one, two) == []
    assert "go: --count: choices was ['a', 'b'] and is now ['a']" in breaks(two, one)


@pytest.mark.parametrize(
    ("today", "found"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a=0, b=1: 0, []),
        (lambda a: 0, ["it(): b is gone"]),
        (lambda a, b=2: 0, ["it(): b: default was '1' and is now '2'"]),
        (lambda a, c=2, b=1: 0, ["it(): b: position was 2 and is now 3"]),
        (lambda a, *, b=1: 0, ["it(): b: position was 2 and is now None"]),
        (lambda a, b=1, *, c: 0, ["it(): c is new and required"]),
    ],
)
def test_a_function_must_accept_the_calls_that_it_did(today, found):
    assert changes(lambda a, b=1: 0, today) == found


def test_a_base_class_may_gain_a_method_only_if_it_is_not_abstract():
    class Released(ABC):
        @abstractmethod
        def read(self): ...

    class Concrete(Released):
        def count(self):
            return 0

    class Abstract(Released):
        @abstractmethod
        def count(self): ...

    assert changes(Released, Concrete) == []
    assert changes(Released, Abstract) == ["it: count is new and required"]


def test_a_record_keeps_its_fields_and_their_stored_names():
    def record(*fields, **options):
        return msgspec.defstruct("Record", fields, module=__name__, **options)

    assert changes(record("a"), record("a", ("b", int, 0))) == []
    assert changes(record("a"), record("a", "b")) == ["it(): b is new and required"]
    assert changes(record("a"), record()) == ["it: a is gone", "it(): a is gone"]
    renamed = record("a", rename="upper")
    assert changes(record("a"), renamed) == ["it: a: stored_as was None and is now 'A'"]


def test_an_enum_keeps_its_members_and_their_values():
    released = StrEnum("State", {"A": "a", "B": "b"})
    today = StrEnum("State", {"A": "x", "C": "c"})
    assert changes(released, today) == ["it: A: value was 'a' and is now 'x'", "it: B is gone"]


def test_an_error_keeps_its_attributes_and_what_catches_it():
    class Released(LookupError):
        def __init__(self):
            self.status = 404

    class Today(Exception):
        def __init__(self):
            self.code = 404

    assert changes(Released, Today) == ["it: caught as LookupError is gone", "it: status is gone"]
