"""Solve games of several followers whose optima are known, and print Markdown."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq, minimize_scalar

import bleaq_jax as bq


class Case(NamedTuple):
    problem: bq.Problem
    optimum: float  # of F; NaN if the game has no equilibrium


def cournot(costs: np.ndarray, capacities: np.ndarray) -> bq.Problem:
    """A tax on each unit for the most revenue, at a price of 100 less the total output."""

    def firm(i: int) -> bq.Level:
        def profit(tax: Array, outputs: list[Array]) -> Array:
            return outputs[i] * (100 - jnp.concatenate(outputs).sum() - costs[i] - tax)

        return bq.Level(profit, (0, capacities[i]), maximize=True)

    state = bq.Level(lambda tax, q: tax * jnp.concatenate(q).sum(), (0, 100), maximize=True)
    return bq.Problem(state, [firm(i) for i in range(len(costs))])


def four_firms() -> Case:
    """The first sells its 5 units and the last none, so the total is (165 - 2 tax) / 3."""
    return Case(cournot(np.array([5, 15, 25, 70.0]), np.array([5, 50, 50, 50.0])), 165**2 / 24)


def many_firms(count: int) -> Case:
    """The total output solves one equation. Revenue has a peak or a kink between two exits."""
    rng = np.random.default_rng(count)
    costs, capacities = rng.uniform(5, 25, count), rng.uniform(40, 160, count) / count

    def loss(tax: float) -> float:
        def excess(total: float) -> float:
            return np.clip(100 - total - costs - tax, 0, capacities).sum() - total

        return -tax * brentq(excess, -1, 200, xtol=1e-14)

    grid = np.linspace(0, 100, 1001)
    near = grid[np.argmin([loss(tax) for tax in grid])]
    best = minimize_scalar(loss, (near - 0.1, near, near + 0.1), tol=1e-12)
    return Case(cournot(costs, capacities), -best.fun)


def no_potential() -> Case:
    """Each answers with x - 2 times the next, so replies in turn diverge from y = x / 3."""

    def follower(i: int) -> bq.Level:
        return bq.Level(lambda x, y: (y[i] - x + 2 * y[(i + 1) % 3]) ** 2, (-np.inf, np.inf))

    leader = bq.Level(lambda x, y: (x - 1) ** 2 + (y[0] + y[1] + y[2] - 3) ** 2, (-5, 5))
    return Case(bq.Problem(leader, [follower(i) for i in range(3)]), 2.0)


def chase() -> Case:
    def distance(x: Array, y: list[Array]) -> Array:
        return (y[0] - y[1]) ** 2

    leader = bq.Level(lambda x, y: (x - y[0]) ** 2, (0, 1))
    followers = [bq.Level(distance, (0, 1)), bq.Level(distance, (0, 1), maximize=True)]
    return Case(bq.Problem(leader, followers), np.nan)


def bard() -> Case:
    """Bard (1988), which MacMPEC has as `bard2`."""
    uses = np.array([[0.4, 0.7], [0.6, 0.3]])

    def division(i: int, wish: list[float], most: float) -> bq.Level:
        return bq.Level(
            lambda x, y: jnp.sum((y[i] - np.array(wish)) ** 2),
            (np.zeros(2), most),
            ineq=lambda x, y: uses @ y[i] - x[2 * i : 2 * i + 2],
        )

    leader = bq.Level(
        lambda x, y: (np.array([200, 160]) - y[0] - y[1]) @ (y[0] + y[1]),
        (0, [10, 5, 15, 20]),
        ineq=lambda x, y: x.sum() - 40,
        maximize=True,
    )
    return Case(bq.Problem(leader, [division(0, [4, 13], 20), division(1, [35, 2], 40)]), 6600.0)


# The elasticity, the limit on each firm, and the optimum of MacMPEC's `gnash10` to `gnash19`.
GNASH = (
    (1.0, 150, -230.823207),
    (1.1, 150, -129.911924),
    (1.3, 150, -36.933107),
    (1.5, 150, -7.061783),
    (1.7, 150, -0.179046),
    (1.0, 50, -354.699059),
    (1.1, 40, -241.441976),
    (1.3, 30, -90.749102),
    (1.5, 25, -25.698215),
    (1.7, 20, -6.116708),
)


def gnash(number: int) -> Case:
    """Stackelberg-Cournot-Nash: the first of five firms leads."""
    (elasticity, most, optimum), costs = GNASH[number - 10], (10.0, 8.0, 6.0, 4.0, 2.0)
    b = 1.2, 1.1, 1.0, 0.9, 0.8

    def price(x: Array, y: list[Array]) -> Array:
        return (5000 / (x + sum(y))) ** (1 / elasticity)

    def first(x: Array, y: list[Array]) -> Array:
        cost = b[0] / (b[0] + 1) * 5 ** (-1 / b[0]) * x ** (1 + 1 / b[0])
        return costs[0] * x + cost - x * price(x, y)

    def other(i: int, x: Array, y: list[Array]) -> Array:
        own = y[i - 1]
        return costs[i] * own + 5 ** (-1 / b[i]) * own**2 / 2 - own * price(x, y)

    firms = [bq.Level(partial(other, i), (0, most)) for i in range(1, 5)]
    return Case(bq.Problem(bq.Level(first, (0, most)), firms), optimum)


CASES: dict[str, Callable[[], Case]] = {
    "Four Cournot firms": four_firms,
    "Three with no potential": no_potential,
    "Chaser and evader": chase,
    "Bard (1988)": bard,
    **{f"gnash{number}": partial(gnash, number) for number in range(10, 20)},
    "200 Cournot firms": partial(many_firms, 200),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, and fewer games")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print("| Game | Status | Check | Largest error in F | First, CPU s | Warm, CPU s |")
    print("|---|---|---|---:|---:|---:|")
    for name, make in list(CASES.items())[: 4 if quick else None]:
        case, results, seconds = make(), [], []
        for seed in range(2 if quick else 5):
            start = time.process_time()
            results.append(bq.solve(case.problem, seed=seed))
            seconds.append(time.process_time() - start)
        status, check = (
            ", ".join(sorted({getattr(result, field).name.lower() for result in results}))
            for field in ("status", "check")
        )
        error = max(abs(result.upper_value - case.optimum) for result in results)
        figures = f"{error:.0e} | {seconds[0]:.1f} | {median(seconds[1:]):.2f}".replace("nan", "")
        print(f"| {name} | {status} | {check} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
