"""Which entries of the Jacobian of the follower's conditions can be nonzero, and how few products
give them all.

Columns that share no row get one colour, and one product with the sum of their unit vectors holds
them all (Curtis, Powell and Reid, 1974).
"""

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.conditions import LARGEST, Layout, terms
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics import tolerances

MOST_ENTRIES = LARGEST**2 // 4  # in the products of one Jacobian, and so also its nonzeros
DENSE = 0.05  # of its entries, from which a matrix is better off in dense algebra
PROBES = 8  # columns that are computed first, since a dense pattern takes long to read
AT_A_TIME = 32  # products, to bound the memory
TRIALS = 3  # random points at which a pattern is tested before it is used
WEIGHTS = 128  # the largest exponent of a weight in such a test
UNDERFLOW = 2.0 ** (2 * WEIGHTS - 1022)  # with a weight, a smaller product may have lost digits
REFUTED = "the sparsity pattern failed a test against random products"


class Pattern(NamedTuple):
    """Of the terms after f in `z`. The constraints' slopes in `v` are left out: they are the
    gradient's in the multipliers, so a constraint on all variables costs one colour, not all."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each column. Those of `xu` come last
    own: int  # colours without those of `xu`
    total: int


def products(
    static: tuple[Layout, int], model: Model, z: Array, colours: Array, weights: Array
) -> Any:
    """The terms at `z`, and their slopes along the first so many colours, with weighted columns."""
    layout, count = static
    value, product = jax.linearize(lambda z: terms(layout, model, z), z)

    def along(colour: Array) -> Array:
        return product(jnp.where(colours == colour, weights, 0))[1:]

    return value, lax.map(along, jnp.arange(count), batch_size=min(AT_A_TIME, count))


def probes(layout: Layout) -> np.ndarray:
    """Colours that pick a few single variables."""
    colours = np.full(layout.size, -1)
    colours[np.linspace(layout.v.start, layout.v.stop - 1, PROBES).astype(int)] = range(PROBES)
    return colours


def pattern_of(layout: Layout, model: Model) -> Pattern | None:
    """For today's data, whose zeros count. None if it would save too little."""
    from bleaq_jax.functions.dependence import TooDense, jacobian_pattern  # it loads SciPy

    try:
        found = jacobian_pattern(lambda z: terms(layout, model, z)[1:], layout.size).tocsc()
    except TooDense:
        return None
    rows, columns = found.indices, np.repeat(np.arange(layout.size), np.diff(found.indptr))
    kept = (rows < layout.variables) | (columns < layout.n)
    rows, columns, most = rows[kept], columns[kept], MOST_ENTRIES // layout.size
    if (
        rows.size > min(MOST_ENTRIES, DENSE * layout.size**2)
        or np.bincount(rows).max(initial=0) > most
    ):
        return None
    starts = np.searchsorted(columns, np.arange(layout.size + 1))
    own, given = _coloured(rows, starts[layout.n :]), _coloured(rows, starts[: layout.n + 1])
    colours = np.append(own.max() + 1 + given, own)
    pattern = Pattern(rows, columns, colours, int(own.max()) + 1, int(colours.max()) + 1)
    return pattern if pattern.total <= most else None


def _coloured(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Longest first, each column gets the least colour that none of its rows has (Coleman and Moré,
    1983). A column's rows lie between two `starts`."""
    colours, taken = np.zeros(starts.size - 1, int), [0] * (rows.max(initial=0) + 1)  # as bits
    for column in np.argsort(-np.diff(starts), kind="stable").tolist():
        own = rows[starts[column] : starts[column + 1]].tolist()
        used = reduce(or_, map(taken.__getitem__, own), 0)
        free = ~used & (used + 1)
        colours[column] = free.bit_length() - 1
        for row in own:
            taken[row] |= free
    return colours


def trial_weights(rng: np.random.Generator, size: int) -> np.ndarray:
    """Powers of two, which scale a product without rounding. They lie so far apart that an entry
    of any size may outweigh its neighbours."""
    return 2.0 ** rng.integers(-WEIGHTS, WEIGHTS, size)


def explains(
    layout: Layout, pattern: Pattern, plain: np.ndarray, weighted: np.ndarray, weights: np.ndarray
) -> bool:
    """Whether the Jacobian that is read from the `plain` products gives the `weighted` ones.

    Each number in them is a single entry, so none is hidden in a sum with larger ones.
    """
    cells, expected = (pattern.colours[pattern.columns], pattern.rows), np.zeros_like(plain)
    expected[cells] = plain[cells] * weights[pattern.columns]
    wrong = np.abs(weighted - expected) > tolerances.SOLVED * np.abs(expected) + UNDERFLOW
    wrong[: pattern.own, layout.variables :] = False  # the slopes that are left out
    return not (wrong & np.isfinite(weighted)).any()


def jacobian_of(layout: Layout, pattern: Pattern, compressed: np.ndarray) -> Any:
    """From the `products` of the first colours. Columns of the others are left empty."""
    from scipy import sparse

    values = np.zeros(pattern.rows.size)
    known = pattern.colours[pattern.columns] < len(compressed)
    values[known] = compressed[pattern.colours[pattern.columns[known]], pattern.rows[known]]
    rows, columns, values = (part[values != 0] for part in (*pattern[:2], values))
    priced = columns >= layout.multipliers.start
    rows, columns = (
        np.append(rows, columns[priced] - layout.n),
        np.append(columns, rows[priced] + layout.n),
    )
    shape = layout.variables + layout.rows, layout.size
    return sparse.csr_array((np.append(values, values[priced]), (rows, columns)), shape)
