import pytest

from checkerq.grading.requirements import lane_of, unmet


@pytest.mark.parametrize(
    ("requires", "capabilities", "missing"),
    [
        ({}, {}, []),
        ({"env": "c", "threads": 2}, {"env": ["c", "python"], "threads": 4}, []),
        ({"env": "c", "threads": 2}, {}, ["env", "threads"]),
        ({"env": "c"}, {"env": "c++"}, ["env"]),
        ({"env": ["c", "rust"]}, {"env": "rust"}, []),
        ({"threads": 4}, {"threads": 4}, []),
        ({"threads": 4}, {"threads": 3.5}, ["threads"]),
        ({"threads": 4}, {"threads": "4"}, ["threads"]),
        ({"threads": 10**400}, {"threads": 1.5}, ["threads"]),
        ({"gpu": True}, {"gpu": True}, []),
        ({"gpu": True}, {"gpu": False}, ["gpu"]),
        ({"gpu": True}, {"gpu": 1}, ["gpu"]),
        ({"threads": 1}, {"threads": True}, ["threads"]),
    ],
)
def test_what_an_offer_leaves_unmet(requires, capabilities, missing):
    assert unmet(lane_of(requires), capabilities) == missing


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
        ({"env": ["c", "go"]}, {"env": ["go", "c", "go"]}),
        ({"env": ["c"]}, {"env": "c"}),
        ({"threads": 2}, {"threads": 2.0}),
    ],
)
def test_equal_requirements_share_a_lane(one, other):
    assert lane_of(one) == lane_of(other)
