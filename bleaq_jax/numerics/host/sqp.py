"""Sequential quadratic programming on the host, with exact Hessians in a trust region.

It is for programs with many redundant equalities, on which SciPy's SLSQP and `trust-constr` fail:
each step is taken in their null space. Limits and rates list the variables, and then the rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import null_space
from bleaq_jax.numerics.host.active_set import by_daqp
from bleaq_jax.numerics.host.simplex import Optimum, Outcome

STEPS = 60
PROXIMAL = 1e-4  # the least curvature, for the gradient over the radius; less would cost digits
CORRECTIONS = 3  # the most Newton steps back to curved rows, after each step


class Linear(NamedTuple):
    """A program at one point."""

    z: np.ndarray
    value: float
    gradient: np.ndarray
    rows: np.ndarray
    jacobian: Any

    @property
    def levels(self) -> np.ndarray:
        return np.concatenate([self.z, self.rows])


class Program(NamedTuple):
    linearise: Callable[[np.ndarray], Linear]
    hessian: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the objective plus weighted rows
    trusted: np.ndarray  # the variables that the trust region holds
    quadratic: bool  # with linear rows
    halted: Callable[[], Any]


class Reached(NamedTuple):
    outcome: Outcome
    point: Linear
    rates: Any
    convex: bool = True  # so that the start did not matter


def minimise(program: Program, point: Linear, low: np.ndarray, high: np.ndarray) -> Reached:
    """The start may break the limits. Not to meet them is to give up: a local method cannot show
    that no point does."""
    size, rates, penalty = point.z.size, np.zeros(low.size), 0.0
    convex = program.quadratic
    radius = 1e3 if program.quadratic else 1.0
    for _ in range(STEPS):
        defined = np.isfinite(point.jacobian).all() and np.isfinite(point.gradient).all()
        if not defined or program.halted():
            break
        norms = norms_of(point)
        reach = np.where(program.trusted, radius * (1 + np.abs(point.z)), np.inf)
        below, above = low - point.levels, high - point.levels
        broken = _broken(point, low, high, norms)
        below[:size] = np.minimum(np.maximum(below[:size], -reach), above[:size])
        above[:size] = np.maximum(np.minimum(above[:size], reach), below[:size])
        hessian = program.hessian(point.z, -rates[size:])
        found, bound, curved_up = step(point, hessian, below, above, rates, radius)
        if found.outcome != Outcome.OPTIMAL:
            if broken and radius < 1e6:  # the rows may be out of reach
                radius *= 1e3
                continue
            break
        move, rates, convex = found.x, found.rates, convex and curved_up
        edge = (np.abs(move) > 0.99 * reach).any()
        promised = -(point.gradient @ move + move @ hessian @ move / 2)
        small = np.abs(move / (1 + np.abs(point.z))).max() < tolerances.EXACT
        if not broken and (small or promised <= tolerances.GAIN * (1 + abs(point.value))):
            break
        penalty = max(penalty, 2 * np.abs(rates * norms).max(), -2 * promised / (broken or np.inf))
        expected = promised + penalty * broken
        trial = _corrected(program, point.z + move, low, high, expected / 4 / (penalty or np.inf))
        gained = point.value - trial.value + penalty * (broken - _broken(trial, low, high, norms))
        if not gained >= 1e-4 * expected - tolerances.GAIN * (1 + abs(point.value)):
            radius = np.abs(move / (1 + np.abs(point.z)))[program.trusted].max(initial=0) / 4
            if radius < tolerances.EXACT:
                break
            continue
        point, radius = trial, radius * (4 if edge and gained > expected / 2 else 1)
        if np.abs(point.z[program.trusted]).max(initial=-point.value) > tolerances.ENDLESS:
            return Reached(Outcome.UNBOUNDED, point, rates)
        if program.quadratic and bound and not edge:
            break
    if np.isfinite(point.jacobian).all() and _broken(point, low, high, norms_of(point)):
        point = _corrected(program, point.z, low, high, 0.0)
    met = np.isfinite(point.value) and not _broken(point, low, high, norms_of(point))
    return Reached(Outcome.OPTIMAL if met else Outcome.GAVE_UP, point, rates, convex)


def norms_of(point: Linear) -> np.ndarray:
    """Dividing by these turns an error into a distance, relative to the variables' sizes."""
    sizes = 1 + np.abs(point.z)
    norms = (np.abs(point.jacobian) * sizes).max(axis=1, initial=0)
    return np.append(sizes, np.where(norms > 0, norms, 1))


def step(
    point: Linear, hessian: Any, below: Any, above: Any, rates: Any, radius: float
) -> tuple[Optimum, bool, bool]:
    """Minimise the convexified model within limits on the move. Also tells whether the move is
    the model's own minimum, and not held back by the curvature that was added; and
    whether the model is convex."""
    size, norms = point.z.size, norms_of(point)
    fixed = below == above
    free, equal = np.flatnonzero(~fixed[:size]), np.flatnonzero(fixed[size:])
    limited = np.flatnonzero(~fixed & ((below > -np.inf) | (above < np.inf)))
    sizes = norms[:size]
    normals, gradient = point.jacobian * sizes / norms[size:, None], point.gradient * sizes
    hessian = hessian * sizes * sizes[:, None]
    below, above = below / norms, above / norms

    # The shortest move that meets the equalities, and a basis of those that keep them.
    move = np.where(fixed[:size], below[:size], 0)
    inverse, kept = null_space.split(normals[equal][:, free])
    move[free] = inverse @ (below[size + equal] - normals[equal] @ move)
    basis = np.zeros((size, kept.shape[1]))
    basis[free] = kept
    levels = np.concatenate([move, normals @ move])
    slack = tolerances.ACTIVE

    # A row that no move can change is met or not; rounding must not make it a constraint.
    directions = np.vstack([basis, normals @ basis])[limited]
    movable = np.abs(directions).max(axis=1, initial=0) > 1e2 * tolerances.DEPENDENT
    stuck = np.append(limited[~movable], size + equal)
    if (np.maximum(below - levels, levels - above)[stuck] > slack).any():
        return Optimum(Outcome.GAVE_UP), False, False
    limited, directions = limited[movable], directions[movable]
    found, exact, curved_up = np.zeros(norms.size), True, True
    if basis.size:
        slope, curvature = (gradient + hessian @ move) @ basis, basis.T @ hessian @ basis
        floor = PROXIMAL * np.abs(slope).max() / radius
        convex, curved_up = _convexified(curvature, directions[rates[limited] != 0], floor)
        room = (below - levels)[limited], (above - levels)[limited]
        inner = by_daqp(convex, slope, directions, *room)
        if inner.outcome != Outcome.OPTIMAL:  # at a degenerate vertex, rounding can close the set
            inner = by_daqp(convex, slope, directions, room[0] - slack / 10, room[1] + slack / 10)
        if inner.outcome != Outcome.OPTIMAL:
            return inner, False, False
        move, found[limited] = move + basis @ inner.x, inner.rates
        held_back = np.abs((convex - curvature) @ inner.x).max()
        exact = held_back <= tolerances.EXACT * np.abs(slope).max()

    rest = gradient + hessian @ move - found[:size] - found[size:] @ normals
    found[size + equal] = rest[free] @ inverse
    found[:size] += np.where(fixed[:size], rest - found[size + equal] @ normals[equal], 0)
    return Optimum(Outcome.OPTIMAL, move * sizes, found / norms), exact, curved_up


def _convexified(curvature: np.ndarray, holding: np.ndarray, floor: float) -> tuple[Any, bool]:
    values, axes = np.linalg.eigh(curvature)
    convex = bool(values[0] >= -tolerances.EXACT * max(values[-1], 1))
    if values[0] < -floor and len(holding):
        # Curvature across limits that go on holding changes no step, and may make the rest convex.
        values, axes = np.linalg.eigh(curvature - 10 * values[0] * holding.T @ holding)
    floor = max(floor, tolerances.EXACT * np.abs(values).max()) or 1.0
    return (axes * np.maximum(np.abs(values), floor)) @ axes.T, convex


def _broken(point: Linear, low: np.ndarray, high: np.ndarray, norms: np.ndarray) -> float:
    """The sum of the distances from the limits, or 0 if each is within rounding."""
    excess = np.maximum(np.maximum(low - point.levels, point.levels - high), 0) / norms
    met = excess.max() <= tolerances.ACTIVE
    return 0.0 if met else float(excess.sum())


def _corrected(program: Program, z: np.ndarray, low: Any, high: Any, allowed: float) -> Linear:
    """The point nearest to `z` that misses the rows by no more than is `allowed` in sum, which
    spares steps the Maratos effect."""
    size = z.size
    point = program.linearise(np.clip(z, low[:size], high[:size]))
    for _ in range(0 if program.quadratic else CORRECTIONS):
        excess = np.maximum(low - point.levels, point.levels - high) / norms_of(point)
        # The search takes a tiny excess for none, so no later step would remove it.
        left_over = excess.max() > 1e2 * tolerances.ACTIVE and excess[excess > 0].sum() < allowed
        if left_over or not (
            excess.max() > tolerances.SOLVED and np.isfinite(point.jacobian).all()
        ):
            break
        still = point._replace(gradient=0 * z)
        found, *_ = step(still, np.eye(size), low - point.levels, high - point.levels, 0 * low, 1.0)
        if found.outcome != Outcome.OPTIMAL:
            break
        point = program.linearise(np.clip(point.z + found.x, low[:size], high[:size]))
    return point
