"""The leader's problem over an LP or a QP, as one program with complementary pairs.

No multiplier has a bound. An LP's strong duality tightens it (Kleinert, Labbé, Plein and Schmidt,
2021). Each product of a price and a quantity is a variable between McCormick's planes, which are
exact if one of the two is binary, as the flow of one trip is at a vertex of a network.
"""

from typing import Any

import numpy as np

from bleaq_jax.follower.host.alternation import Bilinear, Half
from bleaq_jax.follower.host.linear import Linear, box_of, grain_of, least_of, stacked
from bleaq_jax.numerics.host import lattice, networks
from bleaq_jax.numerics.host.mixed import Program

MOST_PRODUCTS = 4  # for each variable; more make the program large, and its bound weak


def program_of(linear: Linear) -> tuple[Program, Bilinear | None] | None:
    """Its variables are `x`, `y`, the multipliers of the rows, those of the upper bounds, and the
    products. The multiplier of a lower bound is the slack of a row. Where the leader sets prices,
    the same comes as a bilinear program too."""
    from scipy import sparse

    n, size, leaders, followers = linear.n, linear.low.size, linear.leaders, linear.followers
    m, count, prices = size - n, followers.high.size, linear.gradient[:, :n].toarray()
    flat = not linear.gradient[:, n:size].nnz
    quantity, price = np.nonzero((linear.products != 0) | (flat & (prices != 0)))
    if quantity.size > MOST_PRODUCTS * size:
        return None
    apart = not (followers.matrix[:, :n].nnz or leaders.matrix[:, n:].nnz)  # no row has x and y
    steps, most = 1.0 * linear.whole, linear.high.copy()
    if flat and apart and quantity.size and (found := _at_vertices(linear, prices)):
        steps[n + quantity], most[n:] = found[0][quantity], found[1]
    low, high = box = box_of(linear, steps, most)

    capped = np.flatnonzero(np.isfinite(linear.high[n:]))
    first_cap, first_product = size + count, size + count + capped.size
    columns, free = first_product + quantity.size, np.full(quantity.size, np.inf)
    caps = sparse.coo_array((np.ones(capped.size), (capped, range(capped.size))), (m, capped.size))
    planes, heights = _planes(price, n + quantity, low, high, first_product)
    blocks = [
        (count, (0, followers.matrix)),
        (m, (0, linear.gradient), (first_cap, caps)),
        (leaders.high.size, (0, leaders.matrix)),
        (heights.size, (0, planes)),
    ]
    limits = [
        box,
        (np.where(followers.low == followers.high, -np.inf, 0), np.full(count, np.inf)),
        (np.zeros(capped.size), np.full(capped.size, np.inf)),
        (-free, free),
        followers[1:],
        (-linear.slopes, np.where(np.isfinite(linear.low[n:]), np.inf, -linear.slopes)),
        leaders[1:],
        (heights - np.inf, heights),
    ]
    form = None
    if flat:
        gaps, floors, offsets = _duality_gaps(linear, prices, (quantity, price), capped, box)
        blocks.append((len(gaps), (0, gaps)))
        limits.append((floors, offsets))
        if apart and linear.products.any():
            dual = Half(np.r_[:n, size:first_product], count + np.arange(m + leaders.high.size))
            halves = Half(np.arange(n, size), np.arange(count)), dual
            form = Bilinear(halves, np.array([n + quantity, price]), gaps, offsets)
    cost = np.pad(linear.cost, (0, columns - size))
    cost[first_product:], steps = (
        linear.products[quantity, price],
        np.pad(steps, (0, columns - size)),
    )
    low, high = map(np.concatenate, zip(*limits, strict=True))
    rest = steps, grain_of(cost, steps), *_pairs(linear, capped, steps)
    return Program(cost, linear.constant, stacked(blocks, columns), low, high, *rest), form


def _pairs(linear: Linear, capped: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each slack and its multiplier are in the program, and their values when they are 0."""
    n, size, (_, floors, sides) = linear.n, linear.low.size, linear.followers
    rows, floored = np.flatnonzero(floors < sides), np.flatnonzero(np.isfinite(linear.low[n:]))
    columns = steps.size
    # Counted in steps, as the tree's limits are: 3 * 0.1 is above 0.3, and would empty a node.
    low, high = (lattice.rounded_down(at, steps[:size], 0.5) for at in (linear.low, linear.high))
    slacks = columns + rows, n + floored, n + capped
    first_row, first_cap = columns + sides.size, size + sides.size
    multipliers = size + rows, first_row + floored, first_cap + np.arange(capped.size)
    tight = sides[rows], low[n + floored], high[n + capped]
    idle = 0 * rows, -linear.slopes[floored], 0 * capped
    return (
        np.column_stack([np.concatenate(slacks), np.concatenate(multipliers)]),
        np.column_stack([np.concatenate(tight), np.concatenate(idle)]),
    )


def _at_vertices(linear: Linear, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The steps and the most of `y`, if some vertex of a network is the leader's best answer to
    any `x`. The follower's optima must be bounded for that."""
    n, matrix = linear.n, linear.followers.matrix
    cheapest = linear.slopes + least_of(prices, linear.low[:n], linear.high[:n])
    if not (np.isfinite(linear.high[n:]) | (cheapest > 0)).all():
        return None
    units, rows = linear.units[n:], linear.followers.high
    bounds = linear.low[n:] * units, linear.high[n:] * units
    found = networks.vertices_of(matrix[:, n:].multiply(1 / units), rows, *bounds)
    return found and (found[0] / units, found[1] / units)


def _planes(first: Any, second: Any, low: Any, high: Any, start: int) -> tuple[Any, np.ndarray]:
    """McCormick's, as rows with upper limits. The products are the columns from `start`."""
    from scipy import sparse

    signs = np.repeat([1.0, 1.0, -1.0, -1.0], first.size)
    a = np.concatenate([side[first] for side in (low, high, low, high)])
    b = np.concatenate([side[second] for side in (low, high, high, low)])
    kept, count = np.isfinite(a) & np.isfinite(b), first.size
    columns = np.tile([first, second, start + np.arange(count)], 4)[:, kept]
    slopes = (signs * np.array([b, a, -np.ones(a.size)]))[:, kept]
    rows = np.tile(np.arange(kept.sum()), 3)
    shape = kept.sum(), start + count
    return sparse.coo_array((slopes.ravel(), (rows, columns.ravel())), shape), (signs * a * b)[kept]


def _duality_gaps(
    linear: Linear, prices: np.ndarray, products: Any, capped: np.ndarray, box: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block of the follower, a row that says that its gap is 0, and the row's limits.
    Where `x` moves a constraint, its least room stands in, and the gap is at most 0."""
    n, (matrix, floors, sides) = linear.n, linear.followers
    given, own = matrix[:, :n].toarray(), matrix[:, n:]
    start = np.where(np.isfinite(linear.low[n:]), linear.low[n:], 0)
    room = sides - own @ start + least_of(-given, box[0][:n], box[1][:n])
    moved = given.any(axis=1)
    of_rows, of_columns = networks.blocks_of(own)
    unknown = of_rows[~np.isfinite(room) | (moved & (floors == sides))]
    labels = np.setdiff1d(np.intersect1d(of_rows, of_columns), unknown)
    labels = np.append(labels, -1)  # the variables that are in no row make one block
    rows = of_rows == labels[:, None]
    columns = np.where(np.isin(of_columns, of_rows), of_columns, -1) == labels[:, None]
    gaps = [
        -(columns * start) @ prices,
        columns * linear.slopes,
        np.where(rows, room, 0),
        (columns[:, capped]) * (linear.high[n:] - start)[capped],
        columns[:, products[0]] * prices[products],
    ]
    limit = columns @ (linear.slopes * start)
    return np.hstack(gaps), np.where((rows & moved).any(axis=1), -np.inf, limit), limit
