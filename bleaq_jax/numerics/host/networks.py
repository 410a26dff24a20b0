"""Linear constraints whose vertices lie on a lattice, because they conserve a flow."""

from typing import Any

import numpy as np

from bleaq_jax.numerics.host import lattice


def blocks_of(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row and each column, the same for those that entries join."""
    from scipy import sparse

    entries, rows = sparse.coo_array(matrix), matrix.shape[0]
    labels = _components(entries.row, rows + entries.col, sum(matrix.shape))
    return labels[:rows], labels[rows:]


def vertices_of(
    matrix: Any, side: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """For rows that are at most or equal to `side`: a step of which each variable is a multiple at
    every vertex, or 0; and the most that it is there. None unless the rows are a network's.

    Those are totally unimodular (Heller and Tompkins, 1956), and an arc of a spanning tree carries
    no more than all supplies and the other arcs' capacities.
    """
    from scipy import sparse

    entries, count = sparse.coo_array(sparse.csc_array(matrix)), side.size  # sorted by column
    rows, columns, sizes = entries.row, entries.col, np.ones(count)
    sizes[rows] = np.abs(entries.data)
    signs, twice = entries.data / sizes[rows], np.flatnonzero(columns[1:] == columns[:-1])
    if (np.abs(signs) != 1).any() or (np.diff(twice) == 1).any() or np.isinf(low).any():
        return None
    # Each row stands for itself and for its negative. Arcs join those that have opposite signs.
    tails, heads = rows[twice], rows[twice + 1] + count * (signs[twice] == signs[twice + 1])
    ends = np.append(tails, tails + count), np.append(heads, (heads + count) % (2 * count))
    plain, negated = _components(*ends, 2 * count).reshape(2, count)
    if (plain == negated).any():
        return None
    supplies = np.where(plain < negated, 1, -1) * (side - matrix @ low) / sizes
    (of_rows, of_columns), steps, most = blocks_of(matrix), np.zeros(low.size), high.copy()
    for block in np.unique(of_columns):
        own, supply = of_columns == block, supplies[of_rows == block]
        capped = own & np.isfinite(high)
        steps[own] = lattice.grain(np.concatenate([supply, low[own], high[capped]]))
        flow = max(supply[supply > 0].sum(), -supply[supply < 0].sum()) + (high - low)[capped].sum()
        most[own] = np.minimum(high[own], low[own] + flow)
    return steps, most


def _components(tails: np.ndarray, heads: np.ndarray, size: int) -> np.ndarray:
    from scipy.sparse import csgraph, csr_array

    ends = tails.astype(np.int32), heads.astype(np.int32)
    graph = csr_array((np.ones(tails.size), ends), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]
