"""Turns Zaqar's `_retry_policy` into the list of pauses before each retry."""

from collections.abc import Callable, Mapping
from typing import Any

from checkerq.validation import fields, integer, named, or_null

_STEPS = 10
_CURVES: dict[str, Callable[[float, float, float], float]] = {
    "linear": lambda low, high, share: low + (high - low) * share,
    "arithmetic": lambda low, high, share: low + (high - low) * share**2,
    "geometric": lambda low, high, share: max(low, 1) * (max(high, 1) / max(low, 1)) ** share,
    "exponential": lambda low, high, share: min(high, max(low, 1) * 2 ** (share * (_STEPS - 1))),
}
_COUNT, _SECONDS = integer(0, 100), integer(0, 86_400)

_POLICY = fields(
    {
        "retries_with_no_delay": _COUNT,
        "minimum_delay_retries": _COUNT,
        "minimum_delay": _SECONDS,
        "maximum_delay": _SECONDS,
        "maximum_delay_retries": _COUNT,
        "retry_backoff_function": {"enum": list(_CURVES)},
        "ignore_subscription_override": {"type": "boolean"},
    },
    closed=True,
)
SCHEMA = named("RetryPolicy", or_null(_POLICY))


def pauses(
    of_queue: Mapping[str, Any] | None, of_subscription: Mapping[str, Any] | None
) -> tuple[float, ...] | None:
    """Returns None if neither the queue nor the subscription has a policy."""
    binding = of_queue and of_queue.get("ignore_subscription_override")
    policy = of_queue if binding else of_subscription or of_queue
    if not policy:
        return None
    low = policy.get("minimum_delay", 5)
    high = max(low, policy.get("maximum_delay", 30))
    curve = _CURVES[policy.get("retry_backoff_function", "linear")]
    return (
        *[0] * int(policy.get("retries_with_no_delay", 3)),
        *[low] * int(policy.get("minimum_delay_retries", 3)),
        *(curve(low, high, step / (_STEPS - 1)) for step in range(_STEPS)),
        *[high] * int(policy.get("maximum_delay_retries", 3)),
    )
