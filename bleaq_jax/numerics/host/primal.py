"""The primal active set method for convex quadratic programs (Nocedal and Wright, 2006, 16.5).

It is slower than DAQP and HiGHS, but adds no curvature and has no absolute tolerance on slopes. So
it mends their answers where the Hessian is semidefinite, or the costs lie many decades apart.
Limits and rates list the variables, and then the rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import null_space
from bleaq_jax.numerics.host.simplex import Optimum, Outcome

STEPS = 20  # for each limit


def minimise(
    hessian: Any, cost: Any, matrix: Any, low: Any, high: Any, x: Any, halted: Callable[[], Any]
) -> Optimum:
    """From an `x` that meets the limits, or nearly."""
    size, lengths = cost.size, np.linalg.norm(matrix, axis=1)
    lengths = np.append(np.ones(size), np.where(lengths > 0, lengths, 1))
    rows, low, high = matrix / lengths[size:, None], low / lengths, high / lengths
    levels = np.append(x, rows @ x)
    sides = np.where(levels <= low, -1, np.where((levels >= high) | (low == high), 1, 0))
    for step in range(STEPS * low.size):
        if step > low.size and halted():
            break
        limit = np.where(sides < 0, low, high)
        free, held = sides[:size] == 0, sides[size:] != 0
        inverse, basis = null_space.split(rows[held][:, free])
        x = np.where(free, x, limit[:size])
        x[free] += inverse @ (limit[size:][held] - rows[held] @ x)

        gradient, terms = cost + hessian @ x, np.abs(cost) + np.abs(hessian) @ np.abs(x)
        move = np.zeros(size)
        move[free], longest = _downhill(hessian[free][:, free], gradient[free], terms[free], basis)
        levels, moves = np.append(x, rows @ x), np.append(move, rows @ move)
        blocks = (sides == 0) & (np.abs(moves) > tolerances.DEPENDENT * np.abs(move).max())
        room = np.maximum((np.where(moves > 0, high, low) - levels)[blocks] / moves[blocks], 0)
        if room.min(initial=np.inf) < longest:
            first = np.flatnonzero(blocks)[np.argmin(room)]
            x, sides[first] = x + room.min() * move, np.sign(moves[first])
            continue
        if longest == np.inf:
            return Optimum(Outcome.UNBOUNDED)

        x, rates = x + move, np.zeros(low.size)
        gradient = cost + hessian @ x
        rates[size:][held] = gradient[free] @ inverse
        rates[:size] = np.where(free, 0, gradient - rates[size:] @ rows)
        noise = np.append(terms + np.abs(rates[size:]) @ np.abs(rows), np.zeros(held.size))
        noise[size:][held] = terms[free] @ np.abs(inverse)
        leaves = (sides * rates > tolerances.SOLVED * noise) & (low < high)
        if not leaves.any():
            return Optimum(Outcome.OPTIMAL, x, rates / lengths)
        sides[np.argmax(leaves)] = 0  # the first one, which is Bland's rule against cycling
    return Optimum(Outcome.GAVE_UP)


def _downhill(hessian: Any, gradient: Any, terms: Any, basis: Any) -> tuple[np.ndarray, float]:
    """A move within the `basis`, and how many times it may be made: a flat slope has no end."""
    curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    axes = basis @ axes
    slopes = gradient @ axes
    flat = curvatures <= tolerances.SEMIDEFINITE * np.abs(hessian).max(initial=0)
    falling = flat & (np.abs(slopes) > tolerances.SOLVED * (terms @ np.abs(axes)))
    if falling.any():
        return -axes[:, falling] @ slopes[falling], np.inf
    return -axes[:, ~flat] @ (slopes[~flat] / curvatures[~flat]), 1.0
