"""The solvers behind exact followers, beside JAX's libraries. It needs `pip install qpax mpax`."""

import argparse
import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from speed import table_row, timed

from bleaq_jax.numerics.host.active_set import Quadratics
from bleaq_jax.numerics.host.simplex import Simplex

COUNT = 32  # programs in a batch, whose costs lie close together, as along a descent


class Programs(NamedTuple):
    """Minimise `cost·y + y·hessian·y/2` in [0, 1], with `equal·y = supply` and `rows·y ≤ room`."""

    hessian: np.ndarray
    costs: np.ndarray
    equal: np.ndarray
    supply: np.ndarray
    rows: np.ndarray
    room: np.ndarray


def dense(size: int, curved: bool) -> Programs:
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(size, size)), rng.normal(size=(size // 2, size))
    hessian = curved * (root @ root.T / size + np.eye(size) / 10)
    costs = rng.normal(size=size) + 0.02 * rng.normal(size=(COUNT, size))
    return Programs(hessian, costs, np.ones((1, size)), np.full(1, size / 2), rows, rows.mean(1))


def paths(side: int) -> Programs:
    """Across a grid. Every vertex is degenerate, and one equality is redundant."""
    rng, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    tails, heads = np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])
    eye, size = np.eye(side**2), tails.size
    costs = rng.uniform(1, 2, size) + 0.02 * rng.normal(size=(COUNT, size))
    flow = eye[:, tails] - eye[:, heads], eye[0] - eye[-1]
    return Programs(np.zeros((size, size)), costs, *flow, np.ones((1, size)), np.full(1, size))


def ours(p: Programs) -> Callable[[np.ndarray], Any]:
    size, matrix = len(p.hessian), np.vstack([p.equal, p.rows])
    low = np.concatenate([np.zeros(size), p.supply, np.full(p.room.size, -np.inf)])
    high = np.concatenate([np.ones(size), p.supply, p.room])

    def solve(costs: np.ndarray) -> list[np.ndarray]:
        if not p.hessian.any():
            simplex = Simplex(matrix)
            return [simplex.solve(cost, low, high).x for cost in costs]
        quadratics, sides = Quadratics(p.hessian, matrix, True), np.zeros(low.size, int)
        answers = []
        for cost in costs:
            found, sides = quadratics.solve(cost, low, high, np.zeros(size), sides)
            answers.append(found.x)
        return answers

    return solve


def by_qpax(p: Programs) -> Callable[[np.ndarray], Any]:
    qpax, eye = importlib.import_module("qpax"), np.eye(len(p.hessian))
    limits = np.vstack([p.rows, eye, -eye]), np.concatenate([p.room, eye.sum(0), 0 * eye[0]])

    def solve(cost: jax.Array) -> jax.Array:
        arrays = map(jnp.asarray, (p.hessian, cost, p.equal, p.supply, *limits))
        return qpax.solve_qp(*arrays, solver_tol=1e-7, max_iter=60)[0]

    return jax.jit(partial(jax.lax.map, solve))


def by_mpax(p: Programs) -> Callable[[np.ndarray], Any]:
    mpax, box = importlib.import_module("mpax"), np.outer([0, 1.0], np.ones(len(p.hessian)))
    limits = [jnp.asarray(part, float) for part in (p.equal, p.supply, -p.rows, -p.room, *box)]
    options = {"eps_abs": 1e-9, "eps_rel": 1e-9, "iteration_limit": 20_000, "verbose": False}

    solver = (mpax.raPDHG if p.hessian.any() else mpax.r2HPDHG)(**options)
    program = mpax.create_qp(jnp.asarray(p.hessian), p.costs[0], *limits, use_sparse_matrix=False)

    def solve(cost: jax.Array) -> jax.Array:
        own = replace(program, objective_vector=cost, is_lp=not p.hessian.any())
        return solver.optimize(own).primal_solution

    return jax.jit(partial(jax.lax.map, solve))


def error(p: Programs, cost: np.ndarray, y: np.ndarray) -> float:
    """The larger of the violation and of what a step to any feasible point promises."""
    if not np.isfinite(y).all():
        return np.inf
    slope = cost + p.hessian @ y
    best = optimize.linprog(slope, p.rows, p.room, p.equal, p.supply, (0, 1)).fun
    broken = np.abs(p.equal @ y - p.supply), p.rows @ y - p.room, -y, y - 1
    return max(slope @ y - best, np.concatenate(broken).max())


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = {"LP, 100": dense(100, False), "QP, 100": dense(100, True), "Paths, 180": paths(10)}
    print(table_row("Programs", "Solver", "First batch (s)", "Each after that (ms)", "Worst error"))
    print(table_row("---", "---", *["---:"] * 3))
    for title, p in cases.items():
        for name, make in {"Ours": ours, "qpax": by_qpax, "mpax": by_mpax}.items():
            solve = make(p)
            first, (answers, warm) = timed(solve, p.costs)[1], timed(solve, p.costs)
            worst = max(error(p, c, np.asarray(y)) for c, y in zip(p.costs, answers, strict=True))
            cells = (
                f"{first:.2f}",
                f"{1e3 * warm / COUNT:.2f}",
                f"{worst:.0e}".replace("inf", "NaN"),
            )
            print(table_row(title, name, *cells), flush=True)


if __name__ == "__main__":
    main()
