"""The runs whose files are kept in `fixtures/`. An edit to a model here orphans its files."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import bleaq_jax as bq


class Sample(NamedTuple):
    problem: bq.Problem
    method: bq.BLEAQ
    optimum: float
    midway: int = 1  # the generation at which its unfinished checkpoint was written


def whole_numbers():
    """The follower takes min(x, 3) items, so (4, 3) is best, at 1 + 1/4."""
    leader = bq.Level(lambda x, y: (x[0] - 5) ** 2 / 4 + (y[0] - 2) ** 2, (0, 4), integer=True)
    follower = bq.Level(
        lambda x, y: y[0], (0, 3), lambda x, y: y[0] - x[0], integer=True, maximize=True
    )
    return bq.Problem(leader, follower)


def priced():
    """The multiplier of y <= x is 4 - x, so the leader earns x (4 - x)."""
    leader = bq.Level(lambda x, y, m: m.ineq[0] * x[0], (0, 3), maximize=True, multipliers=True)
    follower = bq.Level(lambda x, y: jnp.sum((y - 4) ** 2) / 2, (0, np.inf), lambda x, y: y - x)
    return bq.Problem(leader, follower)


def samples():
    smd1, tp1 = bq.suites.smd(1, 2, 2), bq.suites.tp(1)
    return {
        "compiled": Sample(smd1.problem, bq.BLEAQ(structure=False), smd1.upper_value, 2),
        "host": Sample(tp1.problem, bq.BLEAQ(), tp1.upper_value),
        "host-integer": Sample(whole_numbers(), bq.BLEAQ(), 1.25),
        "host-multipliers": Sample(priced(), bq.BLEAQ(), 4),
    }
