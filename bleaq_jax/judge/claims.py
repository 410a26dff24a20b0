"""What a result may say. It is a rule for NumPy and `jax.numpy` alike."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics.arrays import namespace
from bleaq_jax.result import Check, Result, Status
from bleaq_jax.text import encode


class Claims(NamedTuple):
    verified: Any
    success: Any
    gain_left: Any


class Judged(NamedTuple):
    """Of a pair that came from anywhere, in the user's units."""

    ok: Any
    stays: Any  # the follower would, whatever the leader's constraints say
    violation: Any
    gap: Any


def claims(
    upheld: Any, status: Any, above_bound: Any = np.inf, margin: Any = 0.0, estimate: Any = np.inf
) -> Claims:
    """What follows from a verdict, the status and a bound on F.

    Args:
        upheld: A verdict has upheld the pair, and it meets the leader's constraints.
        above_bound: How far F lies above a checked bound on the whole problem.
        margin: Closer values of F count as one.
        estimate: What the search guesses that F can still gain. A guess is never 0.
    """
    xp = namespace(status)
    most = xp.where(upheld & stands(above_bound, margin), above_bound, np.inf)
    left = xp.maximum(xp.minimum(estimate, most), margin)
    gain_left = xp.where(upheld & meets(above_bound, margin), 0.0, left)
    return Claims(upheld, upheld & (status == Status.CONVERGED.value), gain_left)


def despite_failures(result: Result, failures: int, first_error: str) -> Result:
    """One run that skipped some calls. Nothing is known of those points, so nothing is proved."""
    if not failures:
        return result

    def typed(new: Any, old: Any) -> np.ndarray:
        return np.asarray(new, np.asarray(old).dtype)

    left, bound = result.optima.gain_left, result.optima.bound
    optima = result.optima._replace(
        gain_left=typed(np.inf, left), bound=typed(np.nan if np.isfinite(bound) else bound, bound)
    )
    return replace(
        result,
        check=typed(min(int(result.check), Check.SEARCH), result.check),
        optima=optima,
        failures=typed(failures, result.failures),
        _first_error=encode(first_error),
    )


def stands(above_bound: Any, margin: Any) -> Any:
    """Well below a bound, it is the bound or the pair that is wrong."""
    return above_bound >= -1e2 * margin


def meets(above_bound: Any, margin: Any) -> Any:
    return (above_bound <= margin) & stands(above_bound, margin)
