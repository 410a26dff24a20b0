"""Count the evaluations of BLEAQ(derivatives=False) beside the paper's, and ablate its parts."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean
from typing import NamedTuple

import jax
import numpy as np
from speed import PROBLEMS, table_row

import bleaq_jax as bq
from bleaq_jax import suites
from bleaq_jax.run import limits_of
from bleaq_jax.seeds import words_of
from bleaq_jax.solve import ALL_ROUNDS, advance, begin, finish

ABLATED = ("smd1", "smd3", "smd5", "tp1", "tp3", "tp6")
PARTS = {"psi": "Ψ", "surrogates": "Surrogates", "refinement": "Refinement"}
PARTS["warm_starts"] = "Warm starts"
TOLERANCE = 1e-4  # of 1 + |F*|
BUDGET = bq.Budget(evaluations=2_000_000)  # only ablated methods come near it


class Runs(NamedTuple):
    upper: float  # median evaluations
    lower: float
    total: float
    solved: float  # the share with success, within the tolerance
    too_good: int  # verified, yet ten tolerances below the optimum
    settled_by: np.ndarray  # offspring: by Ψ, by the surrogate, by a global search


def measure(name: str, without: str | None, seeds: int) -> Runs:
    jax.config.update("jax_enable_x64", True)
    case, rows, settled = suites.by_name(name), [], []
    method = bq.BLEAQ(derivatives=False, **({without: False} if without else {}))
    for seed in range(seeds):  # `solve` in three calls, to see the last state
        state = begin(method, case.problem, words_of(seed), None, limits_of(BUDGET))
        state = advance(method, case.problem, state, ALL_ROUNDS)
        result = jax.device_get(finish(method, case.problem, state))
        error = (result.upper_value - case.upper_value) / (TOLERANCE * (1 + abs(case.upper_value)))
        upper, lower = result.evaluations[:2]
        good = result.success and abs(error) <= 1
        rows.append((upper, lower, upper + lower, good, result.verified and error < -10))
        settled.append(state.settled_by)
    jax.clear_caches()
    table = np.array(rows, float)
    counts = np.median(table[:, :3], axis=0)
    return Runs(*counts, table[:, 3].mean(), int(table[:, 4].sum()), np.sum(settled, axis=0))


def print_header(*titles: str) -> None:
    print("\n" + table_row(*titles))
    print(table_row("---", *["---:"] * (len(titles) - 1)))


def print_counts(runs: dict[str, Runs]) -> None:
    titles = "Upper", "Lower", "Paper's total", "Ratio", "Solved", "Too good"
    print_header("Problem", *titles, "By Ψ", "By surrogate", "By EA")
    ratios, shares = [], []
    for name, run in runs.items():
        published = sum(suites.by_name(name).published)
        ratios.append(run.total / published)
        shares.append(run.settled_by / max(1, run.settled_by.sum()))
        counts = (f"{count:,.0f}" for count in (run.upper, run.lower, published))
        outcome = f"{ratios[-1]:.2f}", f"{run.solved:.0%}", str(run.too_good)
        print(table_row(name.upper(), *counts, *outcome, *(f"{s:.0%}" for s in shares[-1])))
    solved = np.mean([run.solved for run in runs.values()])
    wrong = sum(run.too_good for run in runs.values())
    outcome = f"**{geometric_mean(ratios):.2f}**", f"{solved:.1%}", str(wrong)
    print(table_row("**All**", "", "", "", *outcome, *(f"{s:.0%}" for s in np.mean(shares, 0))))


def print_ablation(full: dict[str, Runs], ablated: dict[str, dict[str, Runs]]) -> None:
    names = list(next(iter(ablated.values())))
    print_header("Switched off", *map(str.upper, names), "Geometric mean", "Solved")
    for part, runs in ablated.items():
        ratios = [runs[name].lower / full[name].lower for name in names]
        solved = np.mean([run.solved for run in runs.values()])
        cells = (f"{ratio:.2f}×" for ratio in [*ratios, geometric_mean(ratios)])
        print(table_row(PARTS[part], *cells, f"{solved:.0%}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one problem, and only Ψ ablated")
    parser.add_argument("--jobs", type=int, default=2, help="processes; counts do not depend on it")
    args = parser.parse_args()
    names, subset, parts = (["tp1"], ["tp1"], ["psi"]) if args.quick else (PROBLEMS, ABLATED, PARTS)
    seeds, fewer = (3, 3) if args.quick else (31, 7)
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = {name: pool.submit(measure, name, None, seeds) for name in names}
        later = {p: {n: pool.submit(measure, n, p, fewer) for n in subset} for p in parts}
        full = {name: job.result() for name, job in jobs.items()}
        print(f"Medians over {seeds} seeds, the check included; float64.")
        print_counts(full)
        print(f"\nLower-level evaluations relative to the above; {fewer} seeds.", flush=True)
        print_ablation(full, {p: {n: j.result() for n, j in js.items()} for p, js in later.items()})


if __name__ == "__main__":
    main()
