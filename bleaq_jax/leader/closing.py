"""The end of a search: what follows from a check, the status, and where Ψ is tested."""

from typing import Any, NamedTuple

from bleaq_jax.numerics.arrays import namespace
from bleaq_jax.result import Status

MOST_SETBACKS = 10  # checks that refute the elite


class Seen(NamedTuple):
    """What has happened at any `xu` that was tried."""

    finite: Any  # the functions were
    answered: Any  # the follower had an answer
    unbounded: Any  # it had no floor
    gave_up: Any = False  # its solver did


def ending(runs_away: Any, feasible: Any, confirmed: Any, seen: Seen) -> Any:
    """The status of a search that has seen enough. The first cause that holds gives it."""
    xp = namespace(feasible)
    unanswered = xp.logical_not(seen.answered)
    causes = {
        Status.UPPER_UNBOUNDED: runs_away,
        Status.CONVERGED: feasible & confirmed,
        Status.UNCONFIRMED: feasible,
        Status.LOWER_UNBOUNDED: unanswered & seen.unbounded,
        Status.CHECK_FAILED: unanswered & seen.gave_up,
        Status.NOT_FINITE: xp.logical_not(seen.finite),
        Status.LOWER_INFEASIBLE: unanswered,
    }
    return xp.select(list(causes.values()), list(map(int, causes)), int(Status.UPPER_INFEASIBLE))


def after_check(ending: Any, settled: Any, setbacks: Any, cut: Any, may_end: Any) -> Any:
    """The status after a check: RUNNING if the search must go on from what the check found.

    Args:
        settled: The check has left the elite as it was.
        cut: The status with which the budget or the user ended the search, or RUNNING.
        may_end: A search that was cut needs no further check.
    """
    xp, running = namespace(settled), Status.RUNNING.value
    failed = xp.where(setbacks >= MOST_SETBACKS, Status.CHECK_FAILED.value, running)
    status = xp.where(settled, ending, failed)
    return xp.where((cut != running) & (may_end | (status != running)), cut, status)


def has_converged(status: Any) -> Any:
    """Whether the search ended by itself at a checked pair, around which Ψ is worth fitting."""
    return (status == Status.CONVERGED.value) | (status == Status.UNCONFIRMED.value)


def narrowed(radius: Any, error: Any, allowed: float) -> Any:
    """The next region in which to test Ψ, after it has erred by too much in this one."""
    return radius * namespace(error).clip(0.3 * allowed / error, 1e-2, 0.3)
