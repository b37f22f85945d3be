import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from checkerq.worker import names
from tests.support.graders import seeded

_PARTS = st.sampled_from(["a", "2_a", "-a", "_a", "..", ".", "", "é" * 200]) | st.text(max_size=3)


@pytest.mark.parametrize(
    "name",
    [
        ".eslintrc.json",
        "Outer$Inner.class",
        unicodedata.normalize("NFD", "résumé.py"),
        "main (1).py",
        "learner's notes, final+1.txt",
        "src/main/java/org/example/course/week/one/Main.java",
        "x" * 255,
    ],
)
def test_a_safe_name_arrives_as_it_was_sent(name):
    assert str(names.places([name])[name]) == name


def test_a_changed_name_never_displaces_a_safe_one():
    places = names.places(["../a", "a"])
    assert (str(places["a"]), names.changes(places)) == (
        "a",
        ["The file '../a' was saved as '2_a'."],
    )


@seeded
@given(st.lists(st.lists(_PARTS, min_size=1, max_size=3).map("/".join), unique=True))
def test_every_name_gets_a_place_of_its_own_inside_the_folder(sent):
    places = set(names.places(sent).values())
    assert len(places) == len(sent)
    for place in places:
        assert place.parts
        assert places.isdisjoint(place.parents)
        for part in place.parts:
            assert part not in ("..", "/")
            assert part[0] != "-"
            assert len(part.encode()) <= 255
