"""Bounds on a convex program that hold whatever its solver did.

Any multipliers give one: the Lagrangian's tangent, minimised over the box (Neumaier and Shcherbina,
2004). Limits and rates list the variables, and then the rows. No result depends on their units.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances

PROPAGATIONS = 4  # rounds, in each of which a row passes bounds on to its variables
NOISE_IN_RATES = 1e-13, 1e-9, 1.0  # of the largest; smaller ones are tried as zeros, in turn


class Tangent(NamedTuple):
    """A convex function at one point, and the polyhedron over which it is minimised."""

    levels: np.ndarray  # the point, then `matrix` times it
    gradient: np.ndarray
    terms: np.ndarray  # how large the terms are that add up to each entry of the gradient
    hessian: Any  # of a quadratic, or None
    matrix: Any  # dense or sparse
    magnitudes: Any  # of its entries
    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray  # how far each variable moves, as a rule


def gap(tangent: Tangent, rates: np.ndarray, enough: float) -> float:
    """The most by which the function can fall. The work ends once that is small `enough`."""
    least = np.inf
    for least_here in _gaps(tangent, rates[tangent.gradient.size :]):
        if (least := min(least, least_here)) <= enough:
            break
    return float(least)


def linear_gap(tangent: Tangent, rates: np.ndarray, enough: float) -> tuple[float, np.ndarray]:
    """The gap of a linear function; and slopes at which the bound rises, as each variable leaves
    the limit that suits it."""
    size = tangent.gradient.size
    slopes, room = _slopes_and_room(tangent, _towards_limits(tangent, rates[size:]))
    if (first := float(np.abs(slopes) @ room)) <= enough:
        whole_way = np.where(
            slopes > 0, tangent.levels - tangent.low, tangent.high - tangent.levels
        )
        return first, np.where(room == whole_way, slopes, 0)[:size]
    return gap(tangent, rates, enough), np.zeros(size)


def cut_of(matrix: Any, magnitudes: Any, ray: np.ndarray) -> np.ndarray:
    """Weights under which the variables and the rows sum to 0 at any point."""
    ray = ray * (np.abs(ray) > tolerances.SOLVED * np.abs(ray).max(initial=0))
    slopes = -ray @ matrix
    slopes[np.abs(slopes) <= tolerances.BALANCED * (np.abs(ray) @ magnitudes)] = 0
    return np.concatenate([slopes, ray])


def proves_infeasible(
    cuts: np.ndarray, low: np.ndarray, high: np.ndarray, leeway: float = 0
) -> bool:
    """Whether the limits, eased by `leeway`, keep one of those sums above 0 (Farkas' lemma)."""
    terms = cuts * np.where(cuts > 0, low - leeway, np.where(cuts < 0, high + leeway, 0))
    return bool((terms.sum(axis=-1) > tolerances.SOLVED * np.abs(terms).sum(axis=-1)).any())


def implied_bounds(matrix: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variables' bounds, narrowed by what each row allows given the others' (Savelsbergh,
    1994). They are widened for rounding, so no feasible point is cut off."""
    from scipy import sparse

    entries, (count, size) = sparse.coo_array(matrix), matrix.shape
    kept = (entries.data != 0) & np.isfinite(entries.data)
    rows, columns, slopes = entries.row[kept], entries.col[kept], entries.data[kept]
    # Each row is written twice, as `slopes @ x <= limit`.
    rows, columns = np.append(rows, count + rows), np.tile(columns, 2)
    slopes, limits = np.append(slopes, -slopes), np.append(high[size:], -low[size:])[rows]
    low, high, rising = low[:size].copy(), high[:size].copy(), slopes > 0
    with np.errstate(invalid="ignore"):
        for _ in range(PROPAGATIONS):
            least = slopes * np.where(rising, low[columns], high[columns])
            endless = np.isinf(least)
            least[endless] = 0
            others = np.bincount(rows, least)[rows] - least
            rounding = tolerances.SOLVED * (np.bincount(rows, np.abs(least))[rows] + np.abs(limits))
            found = (limits - others + rounding) / slopes
            known = (np.bincount(rows, endless)[rows] == endless) & np.isfinite(found)
            np.minimum.at(high, columns[known & rising], found[known & rising])
            np.maximum.at(low, columns[known & ~rising], found[known & ~rising])
    return low, high


def _gaps(tangent: Tangent, rates: np.ndarray) -> Iterator[float]:
    """Valid gaps, the cheapest first. A slope towards a distant bound needs curvature, or a nearer
    bound that the rows imply."""
    size, rates = tangent.gradient.size, _towards_limits(tangent, rates)
    yield from _with_and_without_curvature(tangent, rates)
    pulls = np.abs(rates) * (tangent.magnitudes @ tangent.reach)
    largest = max(pulls.max(initial=0), np.abs(tangent.gradient) @ tangent.reach)
    candidates = [rates]
    for share in NOISE_IN_RATES:
        if ((cleaned := rates * (pulls > share * largest)) != candidates[-1]).any():
            candidates.append(cleaned)
            yield from _with_and_without_curvature(tangent, cleaned)
    low, high = tangent.low.copy(), tangent.high.copy()
    low[:size], high[:size] = implied_bounds(tangent.matrix, low, high)
    for cleaned in candidates:
        yield from _with_and_without_curvature(tangent._replace(low=low, high=high), cleaned)


def _towards_limits(tangent: Tangent, rates: np.ndarray) -> np.ndarray:
    """The rows' rates, without those that lean on no limit."""
    size = tangent.gradient.size
    limits = np.where(rates > 0, tangent.low[size:], tangent.high[size:])
    return np.where(np.isinf(limits), 0, rates)


def _with_and_without_curvature(tangent: Tangent, rates: np.ndarray) -> Iterator[float]:
    slopes, room = _slopes_and_room(tangent, rates)
    yield np.abs(slopes) @ room
    if tangent.hessian is None:
        return
    # Any tangent of a quadratic bounds it, so take the one at which the slopes with room vanish.
    size, diagonal = tangent.gradient.size, np.diagonal(tangent.hessian)
    inside = (tangent.low < tangent.levels) & (tangent.levels < tangent.high)
    free = np.flatnonzero((inside | (room > 0))[:size] & (diagonal > 0))
    if not free.size or not np.isfinite(slopes).all():
        return
    units, move = diagonal[free] ** -0.5, np.zeros(size)
    block = tangent.hessian[np.ix_(free, free)] * units * units[:, None]
    move[free] = units * np.linalg.lstsq(block, -slopes[free] * units, tolerances.DEFINITE)[0]
    bend = tangent.hessian @ move
    there = tangent._replace(
        levels=tangent.levels + np.append(move, tangent.matrix @ move),
        gradient=tangent.gradient + bend,
        terms=tangent.terms + np.abs(tangent.hessian) @ np.abs(move),
    )
    slopes, room = _slopes_and_room(there, rates)
    yield np.abs(slopes) @ room - (tangent.gradient + bend / 2) @ move


def _slopes_and_room(tangent: Tangent, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Lagrangian's slope in each variable and row, and how far that can move downhill."""
    size = tangent.gradient.size
    slopes = np.concatenate([tangent.gradient - rates @ tangent.matrix, rates])
    room = np.where(slopes > 0, tangent.levels - tangent.low, tangent.high - tangent.levels)
    room[slopes == 0] = 0
    # A slope that is only the rounding of its terms is 0 in a model with other last digits.
    rounding = tolerances.BALANCED * (tangent.terms + np.abs(rates) @ tangent.magnitudes)
    most = np.where(np.abs(slopes[:size]) <= rounding, tangent.reach, np.inf)
    room[:size] = np.minimum(room[:size], most)
    return slopes, room
