"""Leaders with two objectives and a known front, for `jax.numpy` and for NumPy."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import bleaq_jax as bq


class Case(NamedTuple):
    problem: bq.Problem
    front: np.ndarray  # (many, 2), evenly along its length
    gradient: Any  # of what the follower minimises, for a solver that cannot derive it
    unit: Any = 1.0  # of each objective, in distances

    def distances(self, values: np.ndarray) -> tuple[float, float]:
        """The mean from these points to the front, and from the front to these points."""
        found, true = values / self.unit, self.front / self.unit
        return KDTree(true).query(found)[0].mean(), KDTree(found).query(true)[0].mean()


def tax(xp: Any = jnp) -> Case:
    """A mine digs (99 - tax) / 4. The state wants revenue, and little of the pollution."""

    def profit(rate: Any, dug: Any) -> Any:
        return xp.sum((100 - dug) * dug - dug**2 - dug - rate * dug)

    state = bq.Level(
        lambda rate, dug: xp.stack([rate @ dug, dug[0]]), (0, 100), maximize=[True, False]
    )
    dug = np.linspace(0, 99 / 8, 200_001)
    curve = np.stack([(99 - 4 * dug) * dug, dug], axis=1)
    problem = bq.Problem(state, bq.Level(profit, (0, 100), maximize=True))
    return Case(
        problem, _evenly(curve, curve[-1]), lambda rate, dug: 4 * dug + rate - 99, curve[-1]
    )


def zdt(number: int, xp: Any = jnp) -> Case:
    """ZDT2 or ZDT3 in ten variables, of a follower who copies the leader."""

    def shape(first: Any, g: Any, xp: Any) -> Any:
        if number == 2:
            return g * (1 - (first / g) ** 2)
        return g * (1 - xp.sqrt(first / g) - first / g * xp.sin(10 * np.pi * first))

    def objectives(xu: Any, xl: Any) -> Any:
        return xp.stack([xl[0], shape(xl[0], 1 + 9 * xp.mean(xl[1:]), xp)])

    box, first = (np.zeros(10), 1), np.linspace(0, 1, 200_001) ** 2
    follower = bq.Level(lambda xu, xl: xp.sum((xl - xu) ** 2), box)
    curve = np.stack([first, shape(first, 1, np)], axis=1)
    undominated = curve[:, 1] == np.minimum.accumulate(curve[:, 1])
    problem = bq.Problem(bq.Level(objectives, box), follower)
    return Case(problem, _evenly(curve[undominated], 1), lambda xu, xl: 2 * (xl - xu))


def _evenly(curve: np.ndarray, unit: Any) -> np.ndarray:
    steps = np.linalg.norm(np.diff(curve / unit, axis=0), axis=1)
    way = np.append(0, np.cumsum(np.where(steps < 1e-2, steps, 0)))  # a break has no length
    return curve[np.searchsorted(way, np.linspace(0, way[-1], 20_001))]


CASES = {"tax": tax, "ZDT2": lambda xp=jnp: zdt(2, xp), "ZDT3": lambda xp=jnp: zdt(3, xp)}
