import pytest

from checkerq.delivery.retry_policy import pauses


@pytest.mark.parametrize(
    ("curve", "fourth"), [("linear", 22), ("arithmetic", 8), ("geometric", 4), ("exponential", 8)]
)
def test_the_pause_climbs_from_the_minimum_to_the_maximum(curve, fourth):
    found = pauses({"minimum_delay": 1, "maximum_delay": 64, "retry_backoff_function": curve}, None)
    assert (found[:7], found[-4:]) == ((0, 0, 0, 1, 1, 1, 1), (64,) * 4)
    assert found[9] == pytest.approx(fourth)


def test_the_subscriptions_policy_wins_unless_the_queue_forbids_that():
    of_queue, own = {"maximum_delay": 50}, {"maximum_delay": 70}
    assert pauses(of_queue, own)[-1] == 70
    assert pauses(of_queue | {"ignore_subscription_override": True}, own)[-1] == 50
    assert pauses(None, None) is None
