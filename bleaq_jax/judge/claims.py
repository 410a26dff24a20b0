"""What a result may say. It is a rule for NumPy and `jax.numpy` alike."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics.arrays import namespace
from bleaq_jax.result import Status


class Claims(NamedTuple):
    verified: Any
    success: Any
    gain_left: Any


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


def stands(above_bound: Any, margin: Any) -> Any:
    """Well below a bound, it is the bound or the pair that is wrong."""
    return above_bound >= -1e2 * margin


def meets(above_bound: Any, margin: Any) -> Any:
    return (above_bound <= margin) & stands(above_bound, margin)
