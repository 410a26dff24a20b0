"""Gomory's mixed-integer cuts, at the root of a tree.

The basis only suggests weights for the rows. A cut holds for any weights, as it is derived from the
rows themselves, and it is eased by more than its rounding.
"""

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.mixed import Program
from bleaq_jax.numerics.host.simplex import Outcome, Simplex

ROUNDS, AT_ONCE = 20, 30
AWAY = 0.01  # from a whole number. A cut magnifies rounding by one over this
SMALL = 1e-6  # of a cut's largest slope: a smaller one is replaced by its variable's bound
WORTH = 1e-3  # of its own size: a round that raises the bound by less has stalled


def tightened(program: Program) -> Program:
    """With the cuts that hold its last solution. The matrix must be dense."""
    size, least, stalls, best = program.cost.size, -np.inf, 0, program
    own = len(program.matrix)
    for _ in range(ROUNDS):
        simplex = Simplex(program.matrix)
        found = simplex.solve(program.cost, program.low, program.high)
        if found.outcome != Outcome.OPTIMAL:
            break
        kept = (found.rates != 0) | (np.arange(found.rates.size) < size + own)
        matrix, low, high = program.matrix[kept[size:]], program.low[kept], program.high[kept]
        best, value = program._replace(matrix=matrix, low=low, high=high), program.cost @ found.x
        stalls, least = stalls + (value - least <= WORTH * abs(value)), value
        counts = found.x / np.where(program.steps > 0, program.steps, 1)
        away = np.abs(counts - np.round(counts)) * (program.steps > 0)
        wanted = np.argsort(-away, kind="stable")[: min(AT_ONCE, np.sum(away > AWAY))]
        if stalls > 3 or not wanted.size:
            break
        weights = simplex.inverse_rows(wanted) / program.steps[wanted, None]
        rows, limits = _cuts(program, found.x, weights)
        program = program._replace(
            matrix=np.vstack([matrix, rows]),
            low=np.append(low, limits),
            high=np.append(high, limits + np.inf),
        )
    return best


def _cuts(program: Program, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their lower limits, from `weights @ (matrix @ x - levels) == 0`."""
    matrix, low, high, size = program.matrix, program.low, program.high, x.size
    weights = weights * (np.abs(weights) > tolerances.EXACT * np.abs(weights).max(1, keepdims=True))
    levels, lifted = np.append(x, matrix @ x), np.vstack([np.eye(size), matrix])
    slopes = np.hstack([weights @ matrix, -weights])
    terms = np.hstack([np.abs(weights) @ np.abs(matrix), np.abs(weights)])
    # Each variable and row is measured from its nearer limit, in steps if it has them.
    signs = np.where(levels - low <= high - levels, 1.0, -1.0)
    start, steps = np.where(signs > 0, low, high), np.pad(program.steps, (0, len(matrix)))
    usable = ~terms[:, np.isinf(start)].any(axis=1)
    start, units = np.where(np.isinf(start), 0, start), signs * np.where(steps > 0, steps, 1)
    part = (-slopes @ start % 1)[:, None]
    usable &= (np.minimum(part, 1 - part) > AWAY)[:, 0]
    slopes, terms, part = slopes[usable] * units, terms[usable], part[usable]
    rounded = np.minimum(slopes % 1 / part, (1 - slopes % 1) / (1 - part))
    rises = np.where(steps > 0, rounded, np.maximum(slopes / part, -slopes / (1 - part)))
    error = tolerances.SOLVED / AWAY * (1 + terms @ np.abs(start))
    rises += tolerances.SOLVED / AWAY * terms * np.abs(units)
    rows, limits = rises / units @ lifted, 1 - error + rises / units @ start
    # What is dropped or rounded counts over the whole box.
    largest, reach = np.abs(rows).max(axis=1, keepdims=True), np.maximum(-low, high)[:size]
    dropped = np.abs(rows) * (np.abs(rows) < SMALL * largest)
    doubt = dropped + tolerances.SOLVED * (np.abs(rises / units) @ np.abs(lifted))
    limits -= (doubt * np.where(doubt > 0, reach, 0)).sum(axis=1)
    limits -= tolerances.SOLVED * np.abs(rises / units) @ np.abs(start)
    rows, limits = rows * (dropped == 0) / largest, limits / largest[:, 0]
    deep = limits - rows @ x > 1e2 * SMALL
    return rows[deep], limits[deep]
