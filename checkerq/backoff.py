"""How long to wait before trying something again."""

import random


def pause(failures: int, first: float, longest: float, *, jitter: bool = True) -> float:
    """The pause after this many failures in a row. It doubles each time, up to `longest`.

    Jitter shortens it at random, so that callers that failed together do not retry together.
    """
    seconds = min(first * 2.0 ** min(failures - 1, 30), longest)
    return seconds * random.uniform(0.5, 1) if jitter else seconds
