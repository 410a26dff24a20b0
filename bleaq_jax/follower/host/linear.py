"""Both levels as matrices, where they are linear but for products of a price and a quantity."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.system import System
from bleaq_jax.functions.conditions import LARGEST
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality, lattice

DENSE_UP_TO = 30_000  # entries of a matrix, in which sparse products only cost time


class Rows(NamedTuple):
    """`low <= matrix @ (x, y) <= high`."""

    matrix: Any
    low: np.ndarray
    high: np.ndarray


class Linear(NamedTuple):
    """In the units of a `System`. `x` is the leader's, and `y` the follower's."""

    n: int
    cost: np.ndarray  # F is `constant + cost @ (x, y) + y @ products @ x`
    constant: float
    products: np.ndarray
    leaders: Rows
    followers: Rows  # each is at most or equal to its `high`
    gradient: Any  # of the follower's Lagrangian in `y`: this times (x, y, multipliers),
    slopes: np.ndarray  # plus this
    low: np.ndarray  # of (x, y)
    high: np.ndarray
    whole: np.ndarray
    units: np.ndarray  # of (x, y), in the user's
    scales: np.ndarray  # the same for the follower's rows


def is_linear(oracle: Oracle) -> bool:
    """As far as the tapes tell, with a follower that may also be a QP."""
    model = oracle.model
    if set(model.features) - {"integer"}:
        return False
    if not all(side.formula.outline.differentiable for side in model.sides):
        return False
    leader, follower = degrees_of(model.upper.formula, True), degrees_of(model.lower.formula)
    if leader.kinks or follower.kinks or oracle.layout.size > LARGEST:
        return False
    bilinear = (leader.degrees[0] <= [1, 1, -1, -1]).all()
    quadratic = (follower.degrees[0, 1:] <= [1, 0, -1]).all()
    return bool(bilinear and quadratic and max([*leader.totals[1:], *follower.totals[1:], 0]) <= 1)


def linear_of(system: System) -> Linear | None:
    """None if some number is not finite."""
    from scipy import sparse

    layout, model = system.layout, system.oracle.model
    n, m, size = layout.n, layout.m, layout.n + layout.m
    z, rows, slopes = system.leader(system.zero)
    products = np.zeros((m, n))
    if degrees_of(model.upper.formula, True).totals[0] > 1:
        for j in range(n):
            moved = system.leader(z + (np.arange(z.size) == j))[2]
            products[:, j] = (moved - slopes)[0, n:size]
    x, y = z[:n], z[n:size]
    cost = slopes[0, :size] - np.append(y @ products, products @ x)
    constant = rows[0] - cost @ z[:size] - y @ products @ x

    def limited(matrix: Any, side: np.ndarray, equal: np.ndarray) -> Rows:
        return Rows(sparse.csr_array(matrix), np.where(equal, side, -np.inf), side)

    terms, sides = sparse.csr_array(system.matrix), (slopes @ z - rows)[1:]
    if not all(np.isfinite(part).all() for part in (constant, sides, terms.data, system.offset)):
        return None
    low, high = (side[:size] for side in (system.low, system.high))
    return Linear(
        n,
        cost,
        float(constant),
        products,
        limited(slopes[1:, :size], sides, np.arange(sides.size) >= system.leader_inequalities),
        limited(terms[m:, :size], -system.offset[m:], system.is_equality),
        terms[:m],
        system.offset[:m],
        np.where(low <= -tolerances.NO_BOUND, -np.inf, low),
        np.where(high >= tolerances.NO_BOUND, np.inf, high),
        np.concatenate(model.traits.integer),
        system.units[:size],
        system.scales[system.constraints],
    )


def box_of(linear: Linear, steps: np.ndarray, most: Any = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that both levels' rows imply, rounded in to `steps`. A bound that a row only
    narrows stays, as a nearly equal pair of them would be hard on the simplex method."""
    from scipy import sparse

    rows, given = (linear.leaders, linear.followers), (linear.low, np.minimum(linear.high, most))
    low, high = duality.implied_bounds(
        sparse.vstack([part.matrix for part in rows]),
        np.concatenate([given[0], *(part.low for part in rows)]),
        np.concatenate([given[1], *(part.high for part in rows)]),
    )
    low = np.where((steps > 0) | np.isinf(given[0]), low, given[0])
    high = np.where((steps > 0) | np.isinf(given[1]), high, given[1])
    return -lattice.rounded_down(-low, steps), lattice.rounded_down(high, steps)


def least_of(matrix: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of each row over a box."""
    return (matrix * np.where(matrix > 0, low, np.where(matrix < 0, high, 0))).sum(axis=1)


def grain_of(row: np.ndarray, steps: np.ndarray) -> float:
    """Of which `row` times the variables is a multiple, or 0."""
    return lattice.grain(row * steps) if steps[row != 0].all() else 0.0


def stacked(blocks: list[tuple[Any, ...]], columns: int) -> Any:
    """A matrix from blocks of rows. Each is its height, then pairs of a first column and a part."""
    from scipy import sparse

    top, entries = 0, []
    for height, *parts in blocks:
        for left, part in parts:
            part = sparse.coo_array(part)
            entries.append((part.data, top + part.row, left + part.col))
        top += height
    data, rows, at = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((data, (rows.astype(np.int32), at.astype(np.int32))), (top, columns))
    matrix.eliminate_zeros()
    return matrix.toarray() if top * columns <= DENSE_UP_TO else matrix
