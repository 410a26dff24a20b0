"""Set `pareto` beside pymoo's NSGA-II around SLSQP, at the same hypervolume, and print Markdown.

NSGA-II has pymoo's defaults and plain NumPy functions. SLSQP makes one start, from its last answer,
and nothing checks it. NSGA-II stops as soon as its whole population has the hypervolume of our
points, which is a rule that it could not have in practice.
"""

import argparse
import time
from statistics import median
from typing import Any

import jax
import moocore
import numpy as np
from front_cases import CASES, Case
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from scipy.optimize import Bounds, minimize
from speed import table_row

import bleaq_jax as bq

POINTS, GENERATIONS = 50, 200
CORNER = 1.1  # of the hypervolume, where the true front spans 0 to 1


def hypervolume(case: Case, values: np.ndarray) -> float:
    signs = np.where(case.problem.upper.maximize, -1, 1)
    true = case.front * signs
    scaled = (values * signs - true.min(axis=0)) / np.ptp(true, axis=0)
    return moocore.hypervolume(scaled, ref=[CORNER, CORNER])


class Nested(Problem):
    def __init__(self, case: Case, exact: bool) -> None:
        self.case, self.exact, self.last = case, exact, np.mean(case.problem.lower.bounds, axis=0)
        low, high = case.problem.upper.bounds
        super().__init__(n_var=low.size, n_obj=2, xl=low, xu=high)

    def _evaluate(self, population: np.ndarray, out: dict[str, Any]) -> None:
        upper = self.case.problem.upper
        out["values"] = np.array([upper.objective(xu, self.respond(xu)) for xu in population])
        out["F"] = out["values"] * np.where(upper.maximize, -1, 1)

    def respond(self, xu: np.ndarray) -> np.ndarray:
        lower = self.case.problem.lower
        sign = -1 if lower.maximize else 1
        self.last = minimize(
            lambda xl: sign * lower.objective(xu, xl),
            self.last,
            jac=(lambda xl: self.case.gradient(xu, xl)) if self.exact else None,
            method="SLSQP",
            bounds=Bounds(*lower.bounds),
            options={"ftol": 1e-12},
        ).x.clip(*lower.bounds)
        return self.last


def nsga2(case: Case, population: int, exact: bool, seed: int, target: float) -> tuple[float, ...]:
    """Its seconds, and its hypervolume when it met the target or ran out of generations."""
    algorithm, seconds = NSGA2(pop_size=population), 0.0
    algorithm.setup(Nested(case, exact), seed=seed, termination=("n_gen", GENERATIONS))
    for _ in range(GENERATIONS):
        start = time.process_time()
        algorithm.next()
        seconds += time.process_time() - start
        if (reached := hypervolume(case, algorithm.pop.get("values"))) >= target:
            break
    return seconds, reached


def ours(case: Case, seed: int) -> tuple[float, ...]:
    """Seconds, hypervolume, and the mean distances to the true front and from it."""
    start = time.process_time()
    front = bq.pareto(case.problem, POINTS, seed=seed)
    seconds = time.process_time() - start
    if not (front.success.all() and len(front.success) == POINTS):
        raise RuntimeError(f"seed {seed} gave a {front}")
    return seconds, hypervolume(case, front.upper_value), *case.distances(front.upper_value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, and exact gradients alone")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    seeds = 1 if quick else 5
    # Population, exact gradients, seeds.
    rivals = [(2 * POINTS, True, seeds), (2 * POINTS, False, 1), (POINTS, True, 1)]
    rivals = rivals[: 1 if quick else None]
    titles = [
        f"NSGA-II, {size}, {'exact' if exact else 'differences'}" for size, exact, _ in rivals
    ]
    titles = ["To the front", "From it", "Hypervolume", "First call", "Warm", *titles]
    print("Times are medians in CPU seconds, and distances the worst over the seeds.\n")
    print(table_row("Problem", *titles))
    print(table_row("---", *["---:"] * len(titles)))
    for name, make in CASES.items():
        case, plain = make(), make(np)
        first, runs = ours(case, 0)[0], np.array([ours(case, seed) for seed in range(seeds)])
        warm, volume = np.median(runs[:, :2], axis=0)
        cells = [f"{runs[:, 2].max():.0e}", f"{runs[:, 3].max():.4f}", f"{volume:.4f}"]
        cells += f"{first:.1f}", f"{warm:.2f}"
        for size, exact, count in rivals:
            theirs = [nsga2(plain, size, exact, seed, volume) for seed in range(count)]
            seconds, reached = map(median, zip(*theirs, strict=True))
            outcome = f"{seconds / warm:.1f}×" if reached >= volume else f"only {reached:.4f}"
            cells.append(f"{seconds:.2f} ({outcome})")
        print(table_row(name, *cells), flush=True)


if __name__ == "__main__":
    main()
