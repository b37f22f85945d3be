from urllib.parse import quote

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from checkerq.core import names
from checkerq.errors import Invalid
from checkerq.transport.checker import paths
from checkerq.transport.shared.request import queue_name_in

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
QUEUES = "/checker/v1/queue/"
ROUTES = ["", "/lease", "/regrade", "/submission", "/subscription", "/subscription/7"]
WORDS = ["lease", "regrade", "submission", "subscription", "a", ".", "..", "%2F", "%", "é+ ?#"]
paths_like = st.lists(st.sampled_from(WORDS) | st.text(max_size=3), min_size=1, max_size=4).map(
    "/".join
)
SPECIAL = "ab/.?[]!^-\\$(|"


def accepts(check, text):
    try:
        check(text)
    except Invalid:
        return False
    return True


def fits(pattern, name):
    """The plain meaning of a pattern."""
    if pattern.startswith("*"):
        return any(fits(pattern[1:], name[n:]) for n in range(len(name) + 1))
    return pattern[:1] == name[:1] and (not name or fits(pattern[1:], name[1:]))


queue_names = paths_like.filter(lambda name: accepts(names.check_queue_name, name))


@seeded
@given(queue_names, st.sampled_from(ROUTES), st.sampled_from(["", "/"]))
@example("subscription", "/subscription/7", "/")
@example("a/subscription/b/c", "/lease", "/")
def test_a_path_gives_back_its_queue_and_route_with_raw_or_encoded_slashes(name, route, raw):
    routed = paths.normalise(QUEUES + quote(name, safe=raw) + route).removeprefix(QUEUES)
    segment, slash, rest = routed.partition("/")
    assert (queue_name_in(segment), slash + rest) == (name, route)


@seeded
@given(paths_like | st.text("%2Ff0aCc3/e9dD8"))
@example("%ED%A0%80")
@example("a%0Ab")
def test_any_segment_is_refused_or_names_a_queue_that_is_safe_to_store_and_log(segment):
    if accepts(queue_name_in, segment):
        name = queue_name_in(segment)
        assert name.encode().decode().splitlines() == [name]
        assert queue_name_in(quote(name, safe="")) == name


@seeded
@given(st.text(SPECIAL + "***", max_size=7), st.data())
def test_only_the_star_is_special_in_a_pattern(pattern, data):
    near = "".join(
        data.draw(st.text(SPECIAL, max_size=2) if c == "*" else st.sampled_from([c, c, c, "a", ""]))
        for c in pattern
    )
    assert names.matches(pattern, near) == fits(pattern, near)


@seeded
@given(queue_names, st.integers(0, 30), st.integers(0, 30))
@example("q" * names.MAX_QUEUE_NAME, 0, 0)
@example("a/subscription/b/c", 15, 3)
def test_a_pattern_that_fits_some_queue_is_accepted_and_matches_it(name, at, cut):
    pattern = f"{name[:at]}*{name[at + cut :]}"
    assert names.matches(names.check_pattern(pattern), name)


@pytest.mark.parametrize(
    "pattern",
    ["", "*/lease", "*/subscription/7", "*//a", "../*", "*\n", "q" * 257 + "*", "*" * 257],
    ids=lambda pattern: pattern[:20],
)
def test_a_pattern_that_fits_no_queue_or_is_too_long_is_refused(pattern):
    assert not accepts(names.check_pattern, pattern)
