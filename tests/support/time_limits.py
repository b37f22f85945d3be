"""Makes the server's short limits on real time so long that a busy machine cannot reach them.

The clock that tests pass in does not govern these limits. Each is multiplied, not replaced, so
that their order is kept and a limit that was set to zero by mistake is still noticed.
"""

import pkgutil
import sys

FACTOR = 100

# When one of these runs out, the server answers with less: an old value, or fewer messages.
FALLBACKS = (
    "checkerq.cache._SLOW_FETCH_SECONDS",
    "checkerq.core.claims._REFILL_SECONDS",
    "checkerq.core.usage._LONGEST_WAIT",
    "checkerq.core.usage._QUICK",
    "checkerq.grading.estimates._PATIENCE",
    "checkerq.grading.push._CATALOGUE_PATIENCE",
    "checkerq.grading.push._PATIENCE",
    "checkerq.grading.registry._PATIENCE",
    "checkerq.storage.store._POOL_TIMEOUT",
    "checkerq.tenancy.attention._PATIENCE",
    "checkerq.core.tally._TIME_TO_CLOSE",
)
# A claim that loses a race tops up for a time that must stay below the other two, so these three
# change together. Tests of moves and outages wait for them, so a test must ask for long ones.
DEADLINES = (
    "checkerq.storage.engine.batching.DEADLINE",
    "checkerq.storage.engine.claiming._RETRY_SECONDS",
    "checkerq.storage.engine.writer.FENCE_SECONDS",
)


def lengthen(names, assign=setattr):
    for name in names:
        module, _, constant = name.rpartition(".")
        assign(pkgutil.resolve_name(module), constant, pkgutil.resolve_name(name) * FACTOR)


# The `command` for a server process in which all these limits are lengthened. It works only
# as a fork, because a new process would not find this module.
PATIENT_CHECKERQ = (sys.executable, "-m", "tests.support.time_limits")

if __name__ == "__main__":
    from checkerq.cli import main

    lengthen(FALLBACKS + DEADLINES)
    main()
