"""The one test on the host of whether a point meets a level's constraints.

A row is met if an error in the variables that is too small to see explains its excess. Whole
numbers have no error, so only rounding excuses them.
"""

import numpy as np

from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.judge.host.leeway import SOLVED, Leeway
from bleaq_jax.judge.host.terms import MODEST, PROBES, ROUNDING, Rows, rows_of
from bleaq_jax.numerics import tolerances

DOUBTFUL = 1e-4  # of a row's variation: no rounding explains a larger excess


def excess_of(oracle: Oracle, level: int, values: np.ndarray) -> np.ndarray:
    """By how much a level's constraints are broken; infinite where they are NaN."""
    return oracle.model.sides[level].formula.outline.excess(values)


def violations(
    oracle: Oracle,
    level: int,
    xu: np.ndarray,
    xl: np.ndarray,
    values: np.ndarray,
    leeway: Leeway = SOLVED,
) -> np.ndarray:
    """(points, constraints): 0 for a row that is met, and else its excess over its variation.

    The level has these `values` at the rows of `xl`. `xu` may be one for all. A pessimist's
    values are each at the worst of the ties, and the terms at `xl` stand in for those there.
    """
    excess, variation = excess_of(oracle, level, values), oracle.scales[level][1:]
    most = np.maximum(DOUBTFUL * variation, max(tolerances.NEGLIGIBLE, leeway.tolerance))
    # As a rule the first nudge excuses all that anything would. Last come the summands.
    for probe in range(PROBES + 1):
        lanes = np.flatnonzero(((excess > 0) & (excess <= most)).any(axis=1))
        if not lanes.size:
            break
        points = np.hstack([np.broadcast_to(xu, (len(xl), xu.shape[-1]))[lanes], xl[lanes]])
        rows, elsewhere = rows_of(oracle, level), oracle.model.traits.pessimistic and not level
        if probe < PROBES:
            here = rows.values(points) if elsewhere else values[lanes]
            allowed = _allowance(rows, points, here, probe, leeway)
        else:
            allowed = ROUNDING * rows.summands(points)[:, 1:] if rows.summands else 0 * most
        excess[lanes] = np.where(excess[lanes] <= allowed, 0, excess[lanes])
    return excess / variation


def allowance(
    terms: np.ndarray, inexact: np.ndarray, leeway: Leeway, variation: np.ndarray | float = 1.0
) -> np.ndarray:
    """For rows with these `terms`, of which the `inexact` ones are not those of whole numbers."""
    error = np.minimum(leeway.share * inexact, tolerances.NEGLIGIBLE)
    granted = leeway.tolerance * np.minimum(np.minimum(terms, variation), 1)
    return np.maximum(tolerances.SOLVED * terms, np.maximum(error, granted))


def _allowance(
    rows: Rows, points: np.ndarray, values: np.ndarray, probe: int, leeway: Leeway
) -> np.ndarray:
    def terms_of(moves: np.ndarray) -> np.ndarray:
        if rows.jumps and (rows.variation[1:] <= MODEST).all():  # spare a black box the calls
            return rows.variation[1:]
        terms = np.abs(rows.slopes(points, values, moves, probe))
        return (rows.with_jumps(terms) if rows.jumps else terms)[:, 1:]

    moves = rows.inwards(points, rows.sizes(points))
    terms = terms_of(moves)
    inexact = terms * (not rows.whole.all())
    if rows.whole.any() and not rows.whole.all():
        inexact = terms_of(moves * ~rows.whole)
    return allowance(terms, inexact, leeway, rows.variation[1:])
