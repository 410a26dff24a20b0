"""TP1-10 and Example 1 of Sinha, Malo and Deb, arXiv:1303.3901. Here x is xu and y is xl.

The paper leaves many variables without a box; those given here contain the optima. The optima are
exact, and TP5's is that of the problem as printed, -3.92, where the paper lists a variant's -3.6.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bleaq_jax.problem import Level, Problem
from bleaq_jax.suites.case import Case, Namespace, Published, Vector, checked_integer, square

Formula = Callable[[Namespace, Vector, Vector], Any]


class _Player(NamedTuple):
    objective: Formula
    box: tuple[Any, Any]
    best: list[float]  # this player's variables at the optimum
    value: float  # and its objective there
    ineq: Formula | None = None

    def level(self, xp: Namespace) -> Level:
        low, high = (np.full(len(self.best), side, float) for side in self.box)
        ineq = partial(self.ineq, xp) if self.ineq else None
        return Level(partial(self.objective, xp), (low, high), ineq=ineq)


class _Definition(NamedTuple):
    upper: _Player
    lower: _Player
    published: Published | None
    psi: Callable[[Vector], Vector] | None = None


def tp(number: int) -> Case:
    """A standard test problem, 1 to 10. TP2 and TP8 reach F = 0 at two points; one is given."""
    return _case(f"tp{checked_integer(number, 'the TP number', 1, 10)}")


def example1() -> Case:
    """The paper's Example 1: one variable at each level, and a kink in both objectives."""
    return _case("example1")


@cache
def _case(name: str) -> Case:
    upper, lower, published, psi = _DEFINITIONS[name]
    return Case(
        name=name,
        problem=Problem(upper.level(jnp), lower.level(jnp)),
        xu=np.array(upper.best),
        xl=np.array(lower.best),
        upper_value=upper.value,
        lower_value=lower.value,
        psi=psi,
        published=published,
        numpy_problem=Problem(upper.level(np), lower.level(np)),
    )


def _at_most(*rows: list[float]) -> Formula:
    """Linear constraints; a row holds the weights of x, those of y, and the limit."""
    table = np.array(rows, float)
    weights, limits = table[:, :-1].copy(), table[:, -1].copy()
    return lambda xp, x, y: (xp.concatenate([x, y]) * weights).sum(1) - limits


def _tp2_upper(xp: Namespace, x: Vector, y: Vector) -> Any:
    return (2 * x - 3 * y).sum() - 60


def _tp2_psi(x: Vector) -> Vector:
    x = jnp.asarray(x)
    return jnp.clip(x - 20, -10, (x - 10) / 2)


def _tp3_lower_ineq(xp: Namespace, x: Vector, y: Vector) -> Vector:
    return xp.array([2 * (x[0] + y[0]) - square(x) - y[1] - 3, 4 - x[1] - 3 * y[0] + 4 * y[1]])


def _tp5_lower(xp: Namespace, x: Vector, y: Vector) -> Any:
    first = y[0] * (0.5 * y[0] + 3 * y[1] + x[0] - 2 * x[1])
    return first + y[1] * (5 * y[1] - 3 * (x[0] - x[1]))


def _tp7_ratio(xp: Namespace, x: Vector, y: Vector) -> Any:
    total = x + y
    return total[0] * total[1] / (1 + (x * y).sum())


_GRIEWANK_SCALES = 1 / np.sqrt(np.arange(1.0, 11.0))


def _griewank(xp: Namespace, v: Vector) -> Any:
    return 1 + square(v) / 4000 - xp.cos(v * _GRIEWANK_SCALES).prod()


def _tp9_variant(lower: Formula, published: Published) -> _Definition:
    return _Definition(
        _Player(lambda xp, x, y: (xp.abs(x - 1) + xp.abs(y)).sum(), (-1, 1), [1] * 10, 0.0),
        _Player(lower, (-math.pi, math.pi), [0] * 10, 1.0),
        published,
        psi=lambda x: jnp.zeros(10),
    )


_TP2_LEADER = _Player(_tp2_upper, (0, 50), [0, 30], 0.0, _at_most([1, 1, 1, -2, 40]))
_TP2_FOLLOWER = _Player(
    lambda xp, x, y: square(y - x + 20),
    box=(-10, 20),
    best=[-10, 10],
    value=100.0,
    ineq=lambda xp, x, y: 2 * y - x + 10,
)

_DEFINITIONS = {
    "example1": _Definition(
        _Player(lambda xp, x, y: xp.abs(x[0]) + y[0] - 1, (-3, 3), [0], 0.0),
        _Player(lambda xp, x, y: x[0] ** 2 + xp.abs(y[0] - xp.exp(x[0])), (-5, 25), [1], 0.0),
        published=None,
        psi=lambda x: jnp.exp(jnp.asarray(x)),
    ),
    "tp1": _Definition(
        _Player(
            lambda xp, x, y: (x[0] - 30) ** 2 + (x[1] - 20) ** 2 + 20 * (y[1] - y[0]),
            box=(-30, [30, 15]),
            best=[20, 5],
            value=225.0,
            ineq=_at_most([-1, -2, 0, 0, -30], [1, 1, 0, 0, 25]),
        ),
        _Player(lambda xp, x, y: square(x - y), (0, 10), [10, 5], 100.0),
        Published(780, 15_041),
        psi=lambda x: jnp.clip(jnp.asarray(x), 0.0, 10.0),
    ),
    "tp2": _Definition(_TP2_LEADER, _TP2_FOLLOWER, Published(1434, 14_520), _tp2_psi),
    "tp3": _Definition(
        _Player(
            lambda xp, x, y: y[1] ** 2 - 4 * y[0] - x[0] ** 2 - 3 * x[1] ** 2,
            box=(0, 10),
            best=[0, 2],
            value=-18.6787109375,
            ineq=lambda xp, x, y: x[:1] ** 2 + 2 * x[1:] - 4,
        ),
        _Player(
            lambda xp, x, y: 2 * x[0] ** 2 + y[0] ** 2 - 5 * y[1],
            box=(0, 10),
            best=[15 / 8, 29 / 32],
            value=-65 / 64,
            ineq=_tp3_lower_ineq,
        ),
        Published(362, 4480),
    ),
    "tp4": _Definition(
        _Player(
            lambda xp, x, y: 4 * (y[0] - 10 * y[1] - y[2] - 2 * x[0] - x[1]),
            box=(0, 1),
            best=[0, 0.9],
            value=-29.2,
        ),
        _Player(
            lambda xp, x, y: x[0] + 2 * x[1] + y[0] + y[1] + 2 * y[2],
            box=(0, 1),
            best=[0, 0.6, 0.4],
            value=3.2,
            ineq=_at_most([0, 0, -1, 1, 1, 1], [2, 0, -1, 2, -0.5, 1], [0, 2, 2, -1, -0.5, 1]),
        ),
        Published(276, 15_300),
    ),
    "tp5": _Definition(
        _Player(
            lambda xp, x, y: (0.1 * x * x + 0.5 * y * y).sum() - 3 * y[0] - 4 * y[1],
            box=(-10, 10),
            best=[-0.4, 0.8],
            value=-3.92,
        ),
        _Player(
            _tp5_lower,
            box=(0, 10),
            best=[2, 0],
            value=-2.0,
            ineq=lambda xp, x, y: y[::-1] - 0.333 * y - 2,
        ),
        Published(1302, 15_700),
    ),
    "tp6": _Definition(
        _Player(lambda xp, x, y: (x[0] - 1) ** 2 + 2 * (y[0] - x[0]), (0, 2), [17 / 9], -98 / 81),
        _Player(
            lambda xp, x, y: (2 * y[0] - 4) ** 2 + (2 * y[1] - 1) ** 2 + x[0] * y[0],
            box=(0, 2),
            best=[8 / 9, 0],
            value=617 / 81,
            ineq=_at_most([4, 5, 4, 12], [-4, -5, 4, -4], [4, -4, 5, 4], [-4, 4, 5, 4]),
        ),
        Published(284, 17_529),
    ),
    "tp7": _Definition(
        _Player(
            lambda xp, x, y: -_tp7_ratio(xp, x, y),
            box=(0, 10),
            best=[math.sqrt(50)] * 2,
            value=-100 / 51,
            ineq=lambda xp, x, y: xp.array([square(x) - 100, x[0] - x[1]]),
        ),
        _Player(_tp7_ratio, (0, 10), [0, math.sqrt(50)], 100 / 51, lambda xp, x, y: y - x),
        Published(4040, 267_784),
    ),
    "tp8": _Definition(
        _TP2_LEADER._replace(objective=lambda xp, x, y: xp.abs(_tp2_upper(xp, x, y))),
        _TP2_FOLLOWER,
        Published(1446, 12_300),
        _tp2_psi,
    ),
    "tp9": _tp9_variant(
        lambda xp, x, y: xp.exp(_griewank(xp, y) * square(x)), Published(660, 96_618)
    ),
    "tp10": _tp9_variant(lambda xp, x, y: xp.exp(_griewank(xp, x * y)), Published(618, 101_610)),
}
