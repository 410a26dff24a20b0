"""Prices by the penalty alternating direction method (Kleinert and Schmidt, 2021).

The follower's duality gap is added to F, and that sum is minimised over the quantities and over the
prices and multipliers in turn. The penalty starts so low that the leader all but chooses the
quantities, and grows until the follower agrees.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.mixed import Program
from bleaq_jax.numerics.host.simplex import Outcome, Simplex

# Decades of the first penalty, around that at which a block's products cancel the leader's.
FIRST_PENALTY, SCATTER, GROWTH, STEPS = (-0.7, 0.0), 0.2, 1.3, 40


class Half(NamedTuple):
    """Variables of a program, and the rows that hold no others."""

    columns: np.ndarray
    rows: np.ndarray


class Bilinear(NamedTuple):
    """What a primal-dual program is without McCormick's planes. Its last variables are products."""

    halves: tuple[Half, Half]  # the quantities; the prices and the multipliers
    factors: np.ndarray  # (2, products): the variables of each half that they multiply
    gaps: np.ndarray  # (blocks, variables): each block's duality gap is this times them,
    offsets: np.ndarray  # less this


def alternated(
    program: Program,
    form: Bilinear,
    points: np.ndarray,
    rng: np.random.Generator,
    halted: Callable[[], Any],
) -> Iterator[np.ndarray]:
    """Points without a gap, from the prices of each of the program's `points`."""
    size, products = program.cost.size, slice(program.cost.size - form.factors.shape[1], None)
    solvers = [Simplex(program.matrix[rows][:, columns], halted) for columns, rows in form.halves]
    own, leaders = np.abs(form.gaps[:, products]), np.abs(program.cost[products])
    pulls = np.array([(own > 0) @ leaders, own.sum(axis=1)])
    both = pulls.all(axis=0)
    usual = leaders.sum() / (own.sum() or 1)
    balance = np.where(both, pulls[0] / np.where(both, pulls[1], 1), usual)

    def step(point: np.ndarray, cost: np.ndarray) -> bool:
        for half, (columns, rows) in enumerate(form.halves):
            pull = np.bincount(
                form.factors[half], cost[products] * point[form.factors[1 - half]], size
            )
            at = np.append(columns, size + rows)
            found = solvers[half].solve((cost + pull)[columns], program.low[at], program.high[at])
            if found.outcome != Outcome.OPTIMAL:
                return False
            point[columns] = found.x
        point[products] = point[form.factors].prod(axis=0)
        return True

    for point in points.copy():
        scatter = rng.lognormal(0, SCATTER, balance.size)
        penalties = balance * scatter * 10 ** rng.uniform(*FIRST_PENALTY)
        for number in range(STEPS):
            if halted():
                return
            if not step(point, program.cost + GROWTH**number * penalties @ form.gaps):
                continue  # a low penalty may leave it unbounded
            allowed = tolerances.ACTIVE * (np.abs(form.gaps) @ np.abs(point))
            if (form.gaps @ point - form.offsets <= allowed).all():
                yield point
                break
