"""The formulas of SMD1-12 (Sinha, Malo and Deb, Evolutionary Computation 22(3), 2014).

The leader's variables are (u1, u2) and the follower's (l1, l2). The blocks u2 and l2 have the same
size and meet in the link vector d, which an unconstrained follower drives to zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bleaq_jax.suites.case import Namespace, Vector, square

OPEN = 1e-5  # open intervals are closed this far inside their ends
WIDE = (-5.0, 10.0)  # the box of u1 and l1 in every problem
_UNIT = (-1.0, 1.0)
_UP_TO_ONE = (-5.0, 1.0)
_TAN = (-math.pi / 2 + OPEN, math.pi / 2 - OPEN)
_LOG = (OPEN, math.e)


class Blocks(NamedTuple):
    """A point as the formulas see it."""

    u1: Vector  # (n - r,), with r = n // 2
    u2: Vector  # (r,)
    l1: Vector  # (m - r,)
    l2: Vector  # (r,)
    d: Vector  # (r,)


Elementwise = Callable[[Namespace, Vector], Vector]
Formula = Callable[[Namespace, Blocks], Any]


class Link(NamedTuple):
    """d = leader(u2) - follower(l2); `inverse` undoes `follower`."""

    leader: Elementwise
    follower: Elementwise
    inverse: Elementwise


class Definition(NamedTuple):
    """One problem, at any size."""

    upper: Formula
    lower: Formula
    link: Link
    u2_box: tuple[float, float]
    l2_box: tuple[float, float]
    upper_ineq: Formula | None = None
    lower_ineq: Formula | None = None


def _same(xp: Namespace, v: Vector) -> Vector:
    return v


def _abs(xp: Namespace, v: Vector) -> Vector:
    return xp.abs(v)


_TAN_LINK = Link(_same, lambda xp, v: xp.tan(v), lambda xp, v: xp.arctan(v))
_LOG_LINK = Link(_same, lambda xp, v: xp.log(v), lambda xp, v: xp.exp(v))
_LOG1P_LINK = Link(_same, lambda xp, v: xp.log1p(v), lambda xp, v: xp.expm1(v))
_SQUARE_LINK = Link(_abs, lambda xp, v: v * v, lambda xp, v: xp.sqrt(v))
_CUBE_LINK = Link(_same, lambda xp, v: v * v * v, lambda xp, v: xp.cbrt(v))


def _valley(v: Vector) -> Any:
    """Rosenbrock's valley. arXiv:1303.3901 misprints it, without the first square."""
    head = v[:-1]
    return ((v[1:] - head * head) ** 2 + (head - 1) ** 2).sum()


def _griewank(xp: Namespace, v: Vector) -> Any:
    return 1 + square(v) / 400 - xp.cos(v / xp.sqrt(xp.arange(1.0, v.size + 1))).prod()


def _ackley(xp: Namespace, v: Vector) -> Any:
    funnel = xp.exp(-0.2 * xp.sqrt(square(v) / v.size))
    return 20 + math.e - 20 * funnel - xp.exp(xp.cos(2 * math.pi * v).sum() / v.size)


def _split_pairs(l1: Vector) -> tuple[Vector, Vector]:
    """SMD6's l1: single variables, then pairs, which take the even count nearest to half."""
    singles = l1.size - 2 * max(1, (l1.size + 2) // 4)
    return l1[:singles], l1[singles:]


def _cooperation(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1) + square(b.l1) + (b.u2 * b.u2 + b.d * b.d).sum()


def _conflict(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1) - square(b.l1) + _link_conflict(b)


def _link_conflict(b: Blocks) -> Any:
    return (b.u2 * b.u2 - b.d * b.d).sum()


def _bowl(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1) + square(b.l1) + square(b.d)


def _ripples(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1) + (b.l1 * b.l1 + (1 - xp.cos(2 * math.pi * b.l1))).sum() + square(b.d)


def _smd6_upper(xp: Namespace, b: Blocks) -> Any:
    singles, pairs = _split_pairs(b.l1)
    return square(b.u1) - square(singles) + square(pairs) + _link_conflict(b)


def _smd6_lower(xp: Namespace, b: Blocks) -> Any:
    singles, pairs = _split_pairs(b.l1)
    return square(b.u1) + square(singles) + square(pairs[1::2] - pairs[::2]) + square(b.d)


def _smd10_upper(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1 - 2) + square(b.l1) + ((b.u2 - 2) ** 2 - b.d * b.d).sum()


def _smd10_lower(xp: Namespace, b: Blocks) -> Any:
    return square(b.u1) + square(b.l1 - 2) + square(b.d)


def _rings(xp: Namespace, first: Vector, second: Vector) -> Vector:
    """Feasible where the sum of squares rounds down."""
    total = square(first) + square(second)
    return (xp.floor(total + 0.5) - total)[None]


def _cubes(v: Vector) -> Vector:
    """Feasible where each entry is at least the sum of the others' cubes."""
    cubes = v * v * v
    return cubes.sum() - cubes - v


def _leader_cubes(xp: Namespace, b: Blocks) -> Vector:
    return _cubes(xp.concatenate([b.u1, b.u2]))


def _outside_ball(xp: Namespace, b: Blocks) -> Vector:
    return (1 - square(b.d))[None]


DEFINITIONS = {
    1: Definition(_cooperation, _bowl, _TAN_LINK, WIDE, _TAN),
    2: Definition(_conflict, _bowl, _LOG_LINK, _UP_TO_ONE, _LOG),
    3: Definition(
        _cooperation, _ripples, _TAN_LINK._replace(leader=lambda xp, v: v * v), WIDE, _TAN
    ),
    4: Definition(_conflict, _ripples, _LOG1P_LINK._replace(leader=_abs), _UNIT, (0.0, math.e)),
    5: Definition(
        lambda xp, b: square(b.u1) - _valley(b.l1) + _link_conflict(b),
        lambda xp, b: square(b.u1) + _valley(b.l1) + square(b.d),
        _SQUARE_LINK,
        WIDE,
        WIDE,
    ),
    6: Definition(_smd6_upper, _smd6_lower, Link(_same, _same, _same), WIDE, WIDE),
    7: Definition(
        lambda xp, b: _griewank(xp, b.u1) - square(b.l1) + _link_conflict(b),
        lambda xp, b: (b.u1 * b.u1 * b.u1).sum() + square(b.l1) + square(b.d),
        _LOG_LINK,
        _UP_TO_ONE,
        _LOG,
    ),
    8: Definition(
        lambda xp, b: _ackley(xp, b.u1) - _valley(b.l1) + _link_conflict(b),
        lambda xp, b: xp.abs(b.u1).sum() + _valley(b.l1) + square(b.d),
        _CUBE_LINK,
        WIDE,
        WIDE,
    ),
    9: Definition(
        _conflict,
        _bowl,
        _LOG1P_LINK,
        _UP_TO_ONE,
        (OPEN - 1, math.e - 1),
        upper_ineq=lambda xp, b: _rings(xp, b.u1, b.u2),
        lower_ineq=lambda xp, b: _rings(xp, b.l1, b.l2),
    ),
    10: Definition(
        _smd10_upper,
        _smd10_lower,
        _TAN_LINK,
        WIDE,
        _TAN,
        upper_ineq=_leader_cubes,
        lower_ineq=lambda xp, b: _cubes(b.l1),
    ),
    11: Definition(
        _conflict,
        _bowl,
        _LOG_LINK,
        _UNIT,
        (1 / math.e, math.e),
        upper_ineq=lambda xp, b: 1 / math.sqrt(b.d.size) - b.d,
        lower_ineq=_outside_ball,
    ),
    12: Definition(
        lambda xp, b: _smd10_upper(xp, b) + xp.tan(xp.abs(b.l2)).sum(),
        _smd10_lower,
        _TAN_LINK,
        _UNIT,
        (OPEN - math.pi / 4, math.pi / 4 - OPEN),
        upper_ineq=lambda xp, b: xp.concatenate([_leader_cubes(xp, b), -b.d]),
        lower_ineq=lambda xp, b: xp.concatenate([_cubes(b.l1), _outside_ball(xp, b)]),
    ),
}
