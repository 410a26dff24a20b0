"""Time `solve` on models of real size, each beside the method that SciPy offers for it."""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse
from speed import table_row, timed

import bleaq_jax as bq


class Model(NamedTuple):
    problem: bq.Problem
    method: str
    reference: Callable[[float], float]  # from a limit in seconds to F, or NaN if it found none


def by_milp(goal: Any, whole: Any, bounds: Any, rows: list[tuple], seconds: float) -> float:
    constraints = [
        optimize.LinearConstraint(sparse.hstack(blocks), *ends) for blocks, *ends in rows
    ]
    options = {"time_limit": seconds, "mip_rel_gap": 1e-9}
    found = optimize.milp(
        goal, integrality=whole, bounds=bounds, constraints=constraints, options=options
    )
    return np.nan if found.fun is None else found.fun


def zeros(rows: int, columns: int) -> Any:
    return sparse.csr_array((rows, columns))


def planning(size: int, curved: bool) -> Model:
    """A head office sets quotas that use up a plant's resources. The plant solves an LP or a QP."""
    rng = np.random.default_rng(size + curved)
    quotas, uses = rng.uniform(-1, 2, (2, size, size))
    stock, (wish, worth, cost) = (quotas + uses).sum(1) / 3 + 1, rng.normal(size=(3, size))
    bend = np.diag(curved * rng.uniform(0.5, 2, size))
    upper = bq.Level(lambda x, y: wish @ x + worth @ y, (np.zeros(size), 1))
    lower = bq.Level(
        lambda x, y: cost @ y + y @ bend @ y / 2,
        (np.zeros(size), 1),
        lambda x, y: quotas @ x + uses @ y - stock,
    )

    # The variables are x, y, the multipliers, and which limits hold.
    normals = np.vstack([uses, np.eye(size), -np.eye(size)])
    limits = sparse.csr_array(np.hstack([np.pad(quotas, ((0, 2 * size), (0, 0))), normals]))
    ends, k = np.concatenate([stock, np.ones(size), np.zeros(size)]), 3 * size
    most, eye = ends - np.minimum(limits.toarray(), 0).sum(1), sparse.eye_array(k)
    rows = [
        ([limits, zeros(k, 2 * k)], -np.inf, ends),
        ([limits, zeros(k, k), -sparse.diags_array(most)], ends - most, np.inf),
        ([zeros(k, 2 * size), eye, -1e3 * eye], -np.inf, 0),
        (
            [zeros(size, size), sparse.csr_array(np.hstack([bend, normals.T])), zeros(size, k)],
            -cost,
            -cost,
        ),
    ]
    bounds = optimize.Bounds(0, np.repeat([1, np.inf, 1], [2 * size, k, k]))
    goal, whole = (
        np.concatenate([wish, worth, np.zeros(2 * k)]),
        np.repeat([0, 1], [2 * size + k, k]),
    )
    return Model(bq.Problem(upper, lower), "MILP", partial(by_milp, goal, whole, bounds, rows))


class Network(NamedTuple):
    arcs: np.ndarray  # (arcs, 2): the tail and the head
    leaving: np.ndarray  # (nodes, arcs)
    tolled: np.ndarray  # (arcs, tolls)
    cost: np.ndarray  # (arcs,)
    supply: np.ndarray  # (trips, nodes)
    demand: np.ndarray  # (trips,)
    cap: float  # on a toll


def grid(side: int, trips: int) -> Network:
    """One-way streets, of which a third can be tolled."""
    rng, nodes = np.random.default_rng(side), np.arange(side**2).reshape(side, side)
    arcs = np.vstack([np.stack([n[:-1].ravel(), n[1:].ravel()], 1) for n in (nodes, nodes.T)])
    leaving = (np.eye(side**2)[arcs[:, 0]] - np.eye(side**2)[arcs[:, 1]]).T
    tolled = np.eye(len(arcs))[:, rng.permutation(len(arcs))[: len(arcs) // 3]]
    cost = rng.uniform(2, 12, len(arcs)) * (1 - 0.7 * tolled.sum(1))
    half, demand = side // 2, rng.uniform(1, 5, trips)
    ends = [rng.choice(part.ravel(), trips) for part in (nodes[:half, :half], nodes[half:, half:])]
    supply = np.eye(side**2)[ends[0]] - np.eye(side**2)[ends[1]]
    return Network(arcs, leaving, tolled, cost, supply, demand, 20)


def tolls(side: int, trips: int) -> Model:
    """An operator sets tolls, and each trip takes its cheapest route."""
    network = _, leaving, tolled, cost, supply, demand, cap = grid(side, trips)
    count, n = tolled.shape
    upper = bq.Level(lambda x, y: -demand @ y @ tolled @ x, (np.zeros(n), cap))
    lower = bq.Level(
        lambda x, y: y.sum(0) @ (cost + tolled @ x),
        (np.zeros((trips, count)), np.inf),
        eq=lambda x, y: y @ leaving.T - supply,
    )
    return Model(bq.Problem(upper, lower), "MILP", partial(tolls_by_milp, network))


def tolls_by_milp(network: Network, seconds: float) -> float:
    """By strong duality. The variables are tolls, flows, potentials and the tolls paid."""
    _, leaving, tolled, cost, supply, demand, cap = network
    (count, n), trips = tolled.shape, demand.size
    sizes, each = (
        [n, trips * count, supply.size, trips * n],
        partial(sparse.kron, sparse.eye_array(trips)),
    )
    every, paid = partial(sparse.kron, np.ones((trips, 1))), sparse.eye_array(trips * n)

    def row(low: Any, high: Any, *blocks: Any) -> tuple:
        height = next(block.shape[0] for block in blocks if block is not None)
        return (
            [zeros(height, k) if b is None else b for b, k in zip(blocks, sizes, strict=True)],
            low,
            high,
        )

    rows = [
        row(supply.ravel(), supply.ravel(), None, each(leaving), None, None),
        row(-np.inf, np.tile(cost, trips), -every(tolled), None, each(leaving.T), None),
        row(
            0,
            0,
            None,
            each(cost[None]),
            -sparse.block_diag(list(supply[:, None])),
            each(np.ones((1, n))),
        ),
        row(-np.inf, 0, None, -cap * each(tolled.T), None, paid),
        row(-np.inf, 0, -every(np.eye(n)), None, None, paid),
        row(-cap, np.inf, -every(np.eye(n)), -cap * each(tolled.T), None, paid),
    ]
    goal = np.append(np.zeros(sum(sizes[:3])), -np.repeat(demand, n))
    whole = np.concatenate([np.zeros(n), np.tile(tolled.sum(1), trips), np.zeros(sum(sizes[2:]))])
    bounds = optimize.Bounds(
        np.repeat([0, 0, -np.inf, 0], sizes), np.repeat([cap, 1, np.inf, cap], sizes)
    )
    return by_milp(goal, whole, bounds, rows, seconds)


def charging(cars: int, hours: int = 24) -> Model:
    """A utility's hourly prices, to flatten the load of cars that each need a set charge."""
    rng = np.random.default_rng(cars)
    base = cars * (1 + 0.5 * np.sin(np.arange(hours) * 2 * np.pi / hours))
    liking, need = rng.uniform(0, 0.3, (cars, hours)), rng.uniform(4, 10, cars) * hours / 24

    def strain(x: Any, y: Any) -> Any:
        return (((base + y.sum(0)) / cars) ** 2).mean() + 0.5 * ((x - 0.3) ** 2).mean()

    def answer(x: np.ndarray) -> np.ndarray:
        low, high = np.full((2, cars, 1), [[[-1.0]], [[1.0]]])
        for _ in range(52):  # bisection on each car's multiplier
            y = np.clip((liking - x + (middle := (low + high) / 2)) / 0.2, 0, 1)
            short = y.sum(1, keepdims=True) < need[:, None]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return y

    def reference(_: float) -> float:
        box = [(0.1, 0.5)] * hours
        return optimize.minimize(
            lambda x: strain(x, answer(x)), np.full(hours, 0.3), bounds=box, tol=1e-12
        ).fun

    lower = bq.Level(
        lambda x, y: jnp.sum((x - liking) * y + 0.1 * y * y),
        (np.zeros((cars, hours)), 1),
        eq=lambda x, y: y.sum(1) - need,
    )
    return Model(
        bq.Problem(bq.Level(strain, (np.full(hours, 0.1), 0.5)), lower),
        "Nested L-BFGS-B",
        reference,
    )


def lasso(columns: int) -> Model:
    rng = np.random.default_rng(columns)
    features = rng.normal(size=(2, 2 * columns, columns))
    targets = features @ (rng.normal(size=columns) * (np.arange(columns) % 5 == 0)) + rng.normal(
        size=(2, 2 * columns)
    )

    def error(half: int, y: Any) -> Any:
        return ((features[half] @ y - targets[half]) ** 2).mean()

    def reduced(x: float) -> float:
        def split(both: np.ndarray) -> tuple[float, np.ndarray]:
            y = np.subtract(*both.reshape(2, -1))
            slope = features[0].T @ (features[0] @ y - targets[0]) / columns
            return error(0, y) + np.exp(x) * both.sum(), np.append(slope, -slope) + np.exp(x)

        found = optimize.minimize(
            split, np.zeros(2 * columns), jac=True, bounds=optimize.Bounds(0), tol=1e-14
        )
        return error(1, np.subtract(*found.x.reshape(2, -1)))

    def reference(_: float) -> float:
        best = min(np.linspace(-4.9, 0.9, 59), key=reduced)
        return optimize.minimize_scalar(reduced, bounds=(best - 0.1, best + 0.1)).fun

    lower = bq.Level(
        lambda x, y: error(0, y) + jnp.exp(x[0]) * jnp.abs(y).sum(),
        (np.full(columns, -np.inf), np.inf),
    )
    return Model(
        bq.Problem(bq.Level(lambda x, y: error(1, y), (-5, 1)), lower), "Grid and Brent", reference
    )


MODELS = {
    "Planning, LP": [partial(planning, size, False) for size in (10, 30)],
    "Planning, QP": [partial(planning, size, True) for size in (10, 30)],
    "Tolls": [partial(tolls, 6, 6), partial(tolls, 10, 18)],
    "Charging": [partial(charging, 3), partial(charging, 30)]
    + [partial(charging, cars, 6) for cars in (500, 5000)],
    "Lasso": [partial(lasso, 30)],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smaller size of each")
    parser.add_argument("--seconds", type=float, default=30, help="for each side (default: 30)")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        table_row(
            "Model",
            "Size",
            "SciPy's method",
            "Its F",
            "Its time (s)",
            "Our F",
            "Our time (s)",
            "Status",
        )
    )
    print(table_row("---", "---:", "---", *["---:"] * 4, "---"))
    ratios = []
    for name, makers in MODELS.items():
        for make in itertools.islice(makers, 1 if args.quick else None):
            model = make()
            bq.solve(model.problem, seed=1, budget=bq.Budget(seconds=1))  # compiles
            result, ours = timed(bq.solve, model.problem, budget=bq.Budget(seconds=args.seconds))
            start = time.perf_counter()
            value, theirs = model.reference(args.seconds), time.perf_counter() - start
            ratios.append(theirs / ours)
            cells = f"{value:.7g}", f"{theirs:.2f}", f"{result.upper_value:.7g}", f"{ours:.2f}"
            status = result.status.name.lower().replace("_", " ")
            print(
                table_row(name, f"{result.xu.size}+{result.xl.size}", model.method, *cells, status),
                flush=True,
            )
    print(f"\nSciPy's time over ours, as a geometric mean: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
