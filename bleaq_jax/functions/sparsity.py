"""Which entries of the Jacobian of the follower's conditions can be nonzero, and how few products
give them all.

asdex reads the pattern from the jaxpr. Columns that share no row get one colour, and one product
with the sum of their unit vectors holds them all (Curtis, Powell and Reid, 1974).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.conditions import LARGEST, Layout, terms
from bleaq_jax.functions.model import Model

MOST_ENTRIES = LARGEST**2 // 4  # in the products of one Jacobian, and so also its nonzeros
DENSE = 0.05  # of its entries, from which a matrix is better off in dense algebra
PROBES = 8  # columns that are computed first, since a dense pattern takes long to read
AT_A_TIME = 32  # products, to bound the memory


class Pattern(NamedTuple):
    """Of the terms after f in `z`. The constraints' slopes in `v` are left out: they are the
    gradient's in the multipliers, so a constraint on all variables costs one colour, not all."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each column; -1 if it is empty. Those of `xu` come last
    own: int  # colours without those of `xu`
    total: int


def products(static: tuple[Layout, int], model: Model, z: Array, colours: Array) -> Any:
    """The terms at `z`, and their slopes along the first so many colours."""
    layout, count = static
    value, product = jax.linearize(lambda z: terms(layout, model, z), z)

    def along(colour: Array) -> Array:
        return product((colours == colour).astype(z.dtype))[1:]

    return value, lax.map(along, jnp.arange(count), batch_size=min(AT_A_TIME, count))


def probes(layout: Layout) -> np.ndarray:
    """Colours that pick a few single variables."""
    colours = np.full(layout.size, -1)
    colours[np.linspace(layout.v.start, layout.v.stop - 1, PROBES).astype(int)] = range(PROBES)
    return colours


def pattern_of(layout: Layout, model: Model) -> Pattern | None:
    """For today's data, whose zeros count. None if it cannot be read, or would save too little."""
    import asdex  # with Numba it takes a second to import, which few runs need

    try:
        found = asdex.jacobian_sparsity(
            lambda z: terms(layout, model, z)[1:], np.zeros(layout.size)
        )
    except NotImplementedError:  # an operation that it does not know
        return None
    rows, columns = np.asarray(found.rows), np.asarray(found.cols)
    kept = (rows < layout.variables) | (columns < layout.n)
    rows, columns, colours = rows[kept], columns[kept], np.full(layout.size, -1)
    if rows.size > min(MOST_ENTRIES, DENSE * layout.size**2):
        return None
    counts = [0]
    for group in (columns >= layout.n, columns < layout.n):
        named, inverse = np.unique(columns[group], return_inverse=True)
        entries = rows[group], inverse.astype(np.int32)
        part = asdex.SparsityPattern.from_coo(*entries, (found.shape[0], named.size))
        chosen, count = asdex.color_cols(part) if named.size else (np.zeros(0, int), 0)
        colours[named] = counts[-1] + chosen
        counts.append(counts[-1] + int(count))
    pattern = Pattern(rows, columns, colours, max(counts[1], 1), max(counts[2], 1))
    return pattern if pattern.total * layout.size <= MOST_ENTRIES else None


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
