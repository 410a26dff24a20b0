"""SMD1-12 at any size, with their optima."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from bleaq_jax.problem import Level, Problem
from bleaq_jax.suites import smd_cubes, smd_transform
from bleaq_jax.suites.case import Case, Namespace, Published, Vector, checked_integer
from bleaq_jax.suites.smd_formulas import DEFINITIONS, WIDE, Blocks, Formula
from bleaq_jax.suites.smd_transform import Transform

_PUBLISHED = {  # at 5+5
    1: Published(780, 110_366),
    2: Published(615, 92_548),
    3: Published(937, 128_493),
    4: Published(735, 74_274),
    5: Published(633, 127_961),
    6: Published(970, 125_833),
}
_NEEDS_TWO_IN_L1 = (5, 6, 8, 10, 12)  # valleys, pairs and cubes each join two variables
_NO_CLOSED_PSI = (9, 11, 12)


def smd(number: int, n: int = 5, m: int = 5, transform_seed: int | None = None) -> Case:
    """A scalable problem of Sinha, Malo and Deb, Evolutionary Computation 22(3), 2014.

    SMD12's optimum is the best point known, without proof. For n >= 4 it is better than the
    usual reference point: 12.116025 against 12.164214 at 5+5. From 20 variables on, SMD10's is
    better than the usual one too: 63.218260 against 63.810484 at 20+20.

    Args:
        number: 1 to 12. SMD9-12 have constraints.
        n: The leader's variables, at least 2.
        m: The follower's variables: at least `n // 2 + 1`, and one more in SMD5, 6, 8, 10 and 12.
        transform_seed: For SMD1-8, draws a variant with the same boxes and optimal values whose
            optimum is off the origin, whose variables are rotated, and in which every follower
            variable depends on the leader. The draw is the problem's `params`, so all seeds
            share one compiled program.
    """
    number = checked_integer(number, "the SMD number", 1, 12)
    n = checked_integer(n, f"smd{number}: n", 2)
    least = n // 2 + 1 + (number in _NEEDS_TWO_IN_L1)
    m = checked_integer(m, f"smd{number} with n = {n}: m", least)
    if transform_seed is not None:
        transform_seed = checked_integer(transform_seed, "transform_seed", 0)
        if number > 8:
            raise ValueError(f"transform_seed is for SMD1-8; smd{number} has no transform")
    return _case(number, n, m, transform_seed)


@lru_cache(maxsize=64)  # bounded, because a large transform holds megabytes
def _case(number: int, n: int, m: int, seed: int | None) -> Case:
    link, transform = DEFINITIONS[number].link, None
    xu, xl, upper_value, lower_value = _optimum(number, n, m)
    psi = None if number in _NO_CLOSED_PSI else partial(_response, jnp, number, m)
    if seed is not None:
        transform = smd_transform.draw(number, n, m, seed)
        xu, xl = transform.centre, smd_transform.response(np, link, transform, transform.centre)
        psi = partial(smd_transform.response, jnp, link, transform)
    return Case(
        name=f"smd{number}" if seed is None else f"smd{number}-t{seed}",
        problem=_problem(jnp, number, n, m, transform),
        xu=xu,
        xl=xl,
        upper_value=upper_value,
        lower_value=lower_value,
        psi=psi,
        published=_PUBLISHED.get(number) if (n, m, seed) == (5, 5, None) else None,
        numpy_problem=_problem(np, number, n, m, transform),
    )


def _problem(xp: Namespace, number: int, n: int, m: int, transform: Transform | None) -> Problem:
    definition, r = DEFINITIONS[number], n // 2
    bind = partial(_bind, xp, number, transform is not None)

    def level(objective: Formula, ineq: Formula | None, size: int, box: tuple) -> Level:
        low, high = np.array([WIDE] * (size - r) + [box] * r).T
        return Level(bind(objective), (low, high), ineq=bind(ineq) if ineq else None)

    return Problem(
        upper=level(definition.upper, definition.upper_ineq, n, definition.u2_box),
        lower=level(definition.lower, definition.lower_ineq, m, definition.l2_box),
        params=transform,
    )


@cache
def _bind(xp: Namespace, number: int, transformed: bool, formula: Formula) -> Callable[..., Any]:
    link = DEFINITIONS[number].link

    def plain(xu: Vector, xl: Vector) -> Any:
        r = xu.size // 2
        u2, l2 = xu[-r:], xl[-r:]
        d = link.leader(xp, u2) - link.follower(xp, l2)
        return formula(xp, Blocks(xu[:-r], u2, xl[:-r], l2, d))

    def moved(xu: Vector, xl: Vector, transform: Transform) -> Any:
        l1_best = _l1_best(number, xl.size - xu.size // 2)
        return formula(xp, smd_transform.blocks(xp, link, l1_best, xu, xl, transform))

    return moved if transformed else plain


def _l1_best(number: int, size: int) -> Any:
    """The follower's optimal l1, or every entry of it."""
    if number in (10, 12):
        return smd_cubes.nearest_to_two(size)
    return 1.0 if number in (5, 8) else 0.0


def _response(xp: Namespace, number: int, m: int, xu: Vector) -> Vector:
    """The follower's best l1, and the l2 that makes d zero."""
    link, xu = DEFINITIONS[number].link, xp.asarray(xu)
    r = xu.size // 2
    l2 = link.inverse(xp, link.leader(xp, xu[-r:]))
    return xp.concatenate([xp.full(m - r, _l1_best(number, m - r)), l2])


def _optimum(number: int, n: int, m: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The plain problem's xu, xl, F and f."""
    r = n // 2
    if number not in (10, 12):
        xu = np.zeros(n)
        xl = _response(np, number, m, xu)
        if number != 11:
            return xu, xl, 0.0, 0.0
        xl[-r:] = math.exp(-1 / math.sqrt(r))
        return xu, xl, -1.0, 1.0

    if number == 10:
        xu = smd_cubes.nearest_to_two(n)
        points = [(xu, _response(np, number, m, xu))]
    else:
        points = [_smd12_at(smd_cubes.even(n), m)]
        if n >= smd_cubes.LOPSIDED_FROM:
            points.append(_smd12_at(smd_cubes.lopsided(n, r).copy(), m))
    definition = DEFINITIONS[number]
    upper, lower = (_bind(np, number, False, f) for f in (definition.upper, definition.lower))
    xu, xl = min(points, key=lambda point: upper(*point))
    return xu, xl, float(upper(xu, xl)), float(lower(xu, xl))


def _smd12_at(xu: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    """The follower needs |d| = 1, and the leader chooses the d that it pays least for."""
    r, u2, xl = xu.size // 2, xu[-1], _response(np, 12, m, xu)
    if r * u2**2 > 1:
        xl[-r:] = math.atan(u2 - 1 / math.sqrt(r))
    else:  # one entry of l2 does all the work
        xl[-r:] = 0.0
        xl[-1] = math.atan(u2 - math.sqrt(1 - (r - 1) * u2**2))
    return xu, xl
