"""Quadratic response surfaces: regression on repeated samples in an ellipsoid, and their minima.

Points are in unit coordinates. A surface is a function of `u`, which maps the ellipsoid to a ball.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import adaptation, tolerances

SPARE = 3  # pairs of points beyond one for each coefficient
THINNEST = 1e-6  # of a region's longest axis
HOLDS = 1e-6  # of a row's spread in the region: a limit this near is active
PENALTY = 10.0  # spreads of the objective for each spread of a broken constraint


class Space(NamedTuple):
    """Where a function is minimised. Its rows are an objective, inequalities and equalities."""

    floor: np.ndarray  # (n,)
    ceiling: np.ndarray  # (n,)
    inequalities: int
    scales: np.ndarray  # (rows,): how much each varies over the box
    seeks_quiet: bool = True  # a descent moves in on a minimum where the noise is much less

    def excess(self, rows: np.ndarray) -> np.ndarray:
        limits = rows[..., 1:]
        one_sided = np.arange(limits.shape[-1]) < self.inequalities
        return np.where(one_sided, np.maximum(limits, 0), np.abs(limits))

    @property
    def hair(self) -> np.ndarray:
        """For each constraint: more than its rounding, and less than any check allows."""
        small = np.minimum(tolerances.ACTIVE * self.scales[1:], tolerances.NEGLIGIBLE) / 10
        return np.maximum(small, tolerances.SOLVED / 10 * self.scales[1:])


class Region(NamedTuple):
    """The points `centre + axes @ u` with `|u| <= 1`."""

    centre: np.ndarray  # (n,)
    axes: np.ndarray  # (n, n)

    @staticmethod
    def around(centre: np.ndarray, radius: float) -> "Region":
        return Region(centre, radius * np.eye(centre.size))

    @property
    def radius(self) -> float:
        """Of a ball of the same volume."""
        return float(np.exp(np.linalg.slogdet(self.axes)[1] / max(self.centre.size, 1)))

    @property
    def widest(self) -> float:
        """The box, or more once the centre has left it through an open side."""
        return float(np.abs(self.centre).max(initial=1))

    def place(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.axes, (points - self.centre).T).T

    def moved(self, centre: np.ndarray, factors: Any, directions: Any = None) -> "Region":
        """With each of the `directions` of `u`, which are columns, stretched by its factor."""
        axes = (self.axes if directions is None else self.axes @ directions) * factors
        turn, lengths, _ = np.linalg.svd(axes)
        lengths = np.minimum(lengths, self._replace(centre=centre).widest)
        least = max(THINNEST * lengths[0], tolerances.EXACT * self.widest)
        return Region(centre, turn * np.maximum(lengths, least))


class Surface(NamedTuple):
    coefficients: np.ndarray  # (terms, rows)
    covariance: np.ndarray  # (terms, terms), for means of unit variance
    residuals: np.ndarray  # (points, rows)
    slopes: np.ndarray  # (rows, n) at the centre
    hessians: np.ndarray  # (rows, n, n)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + (self.slopes + self.hessians @ u / 2) @ u

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        return self.slopes + self.hessians @ u

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.coefficients)

    def bend_errors(self, directions: np.ndarray) -> np.ndarray:
        """Standard errors of the quadratic part along unit columns, for means of unit variance."""
        contrasts = terms_of(directions.T)
        contrasts[:, : 1 + len(directions)] = 0
        return np.sqrt(np.abs(np.sum(contrasts @ self.covariance * contrasts, axis=1)))


class Minimum(NamedTuple):
    u: np.ndarray
    feasible: bool  # else `u` is where the constraints are broken least
    weights: np.ndarray  # (rows,): 1, and the multipliers
    normals: np.ndarray  # (limits, n): unit normals of the bounds and constraints that hold it
    forces: np.ndarray  # (limits,): the objective's slope against each; infinite for an equality


def term_count(n: int) -> int:
    return (n + 1) * (n + 2) // 2


def terms_of(u: np.ndarray) -> np.ndarray:
    first, second = _pairs(u.shape[1])
    return np.hstack([np.ones((len(u), 1)), u, u[:, first] * u[:, second]])


def design(space: Space, region: Region, rng: np.random.Generator) -> np.ndarray:
    """The centre, then points in opposite directions at growing distances, within the bounds."""
    n = region.centre.size
    directions = rng.normal(size=(term_count(n) + SPARE, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    u = np.stack([directions, -directions], axis=1).reshape(-1, n)
    u *= np.linspace(0, 1, len(u))[:, None] ** (1 / min(n, 2))
    points = adaptation.folded(region.centre + u @ region.axes.T, space.floor, space.ceiling)
    # A mirror image may lie far outside a thin region.
    reach = np.maximum(np.linalg.norm(region.place(points), axis=1, keepdims=True), 1)
    return region.centre + (points - region.centre) / reach


def fitted(u: np.ndarray, means: np.ndarray) -> Surface:
    """By least squares, from `means` (points, rows) at `u` (points, n)."""
    n, terms, offset = u.shape[1], terms_of(u), means[0]
    inverse = np.linalg.pinv(terms, tolerances.EXACT)
    coefficients = inverse @ (means - offset)
    residuals = means - offset - terms @ coefficients
    coefficients[0] += offset
    halves = np.zeros((means.shape[1], n, n))
    first, second = _pairs(n)
    halves[:, first, second] = coefficients[1 + n :].T
    hessians = halves + halves.transpose(0, 2, 1)
    return Surface(
        coefficients, inverse @ inverse.T, residuals, coefficients[1 : 1 + n].T, hessians
    )


def spreads_of(space: Space, means: np.ndarray) -> np.ndarray:
    return np.maximum(means.std(axis=0), tolerances.SOLVED * np.minimum(space.scales, 1))


def merits_of(space: Space, means: np.ndarray) -> np.ndarray:
    spreads = spreads_of(space, means)
    return means[:, 0] + PENALTY * spreads[0] * (space.excess(means) / spreads[1:]).sum(axis=1)


def minimum(
    space: Space, region: Region, surface: Surface, start: Any, spreads: Any, margins: Any
) -> Minimum:
    """Of a surface in its region, with each constraint tightened by its margin."""
    n, rows = start.size, spreads.size
    ends = np.concatenate([space.floor - region.centre, region.centre - space.ceiling])
    faces, closed = np.vstack([-region.axes, region.axes]), np.isfinite(ends)
    lengths = np.linalg.norm(faces[closed], axis=1)
    faces, ends = faces[closed] / lengths[:, None], ends[closed] / lengths
    faces, ends = faces[ends > -1], ends[ends > -1]
    if rows == 1 and np.linalg.eigvalsh(surface.hessians[0])[0] > tolerances.EXACT * spreads[0]:
        u = np.linalg.solve(surface.hessians[0], -surface.slopes[0])
        if u @ u <= 1 and (faces @ u + ends <= 0).all():
            return Minimum(u, True, np.ones(1), np.zeros((0, n)), np.zeros(0))
    shift = np.append(-surface.coefficients[0, 0], margins)

    def values(u: np.ndarray) -> np.ndarray:
        """The scaled rows, then the faces and the ball."""
        return np.concatenate([(surface(u) + shift) / spreads, faces @ u + ends, [u @ u - 1]])

    def slopes(u: np.ndarray) -> np.ndarray:
        return np.vstack([surface.jacobian(u) / spreads[:, None], faces, 2 * u])

    def broken(u: np.ndarray) -> np.ndarray:
        limits = values(u)[:rows]
        return np.sign(limits[1:]) * space.excess(limits)

    index = np.arange(rows + len(ends) + 1)
    equal = (index > space.inequalities) & (index < rows)
    objective = (lambda u: values(u)[0]), (lambda u: slopes(u)[0])
    limits = values, slopes, (index > 0) & ~equal, equal
    u = _solved(*objective, start, *limits)
    if not np.abs(broken(u)).max(initial=0) <= HOLDS:
        squares = (lambda u: broken(u) @ broken(u) / 2), (lambda u: broken(u) @ slopes(u)[1:rows])
        u = _solved(*squares, start, values, slopes, index >= rows, index < 0)
        if np.abs(broken(u)).max() > HOLDS**0.5:
            return Minimum(u, False, np.eye(rows)[0], np.zeros((0, n)), np.zeros(0))
        again = _solved(*objective, u, *limits)
        u = again if np.abs(broken(again)).max() <= HOLDS**0.5 else u

    held, normals = (index > 0) & (values(u) > -HOLDS) | equal, slopes(u)
    rates = spreads[0] * _multipliers(normals, held, equal)
    lengths = np.linalg.norm(normals, axis=1)
    held &= (index < index[-1]) & (lengths > 0)
    forces = np.where(equal, np.inf, rates * lengths)[held]
    weights = np.append(1, rates[1:rows] / spreads[1:])
    return Minimum(u, True, weights, normals[held] / lengths[held, None], forces)


def _solved(
    value: Any, slope: Any, start: np.ndarray, values: Any, slopes: Any, below: Any, equal: Any
) -> np.ndarray:
    from scipy.optimize import minimize

    constraints = [
        {
            "type": kind,
            "fun": lambda u, m=mask: -values(u)[m],
            "jac": lambda u, m=mask: -slopes(u)[m],
        }
        for kind, mask in (("ineq", below), ("eq", equal))
        if mask.any()
    ]
    options = {"ftol": tolerances.ACTIVE, "maxiter": 50}
    u = minimize(
        value, start, jac=slope, method="SLSQP", constraints=constraints, options=options
    ).x
    return u / max(np.linalg.norm(u), 1) if np.isfinite(u).all() else start


def _multipliers(slopes: np.ndarray, held: np.ndarray, equal: np.ndarray) -> np.ndarray:
    """Of the rows that are `held`, against the first."""
    from scipy.optimize import nnls

    rates = np.zeros(len(slopes))
    if held.any():
        columns = np.vstack([slopes[held], -slopes[equal]]).T
        found = nnls(columns, -slopes[0], maxiter=50 * columns.shape[1])[0]
        rates[held] = found[: held.sum()]
        rates[equal] -= found[held.sum() :]
    return rates


@cache
def _pairs(n: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(n)
