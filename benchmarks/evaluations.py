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
from bleaq_jax.leader.books import limits_of
from bleaq_jax.runtime.engines import ALL_ROUNDS, Compiled
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.solve import model_for

SOME = ("smd1", "smd3", "smd5", "tp1", "tp3", "tp6")
ABLATIONS = {  # a part of the method: the problems without it, and their seeds
    "psi": (PROBLEMS, 31),
    "surrogates": (SOME, 7),
    "refinement": (SOME, 7),
    "warm_starts": (SOME, 7),
}
TOLERANCE = 1e-4  # of 1 + |F*|
BUDGET = bq.Budget(evaluations=2_000_000)  # only ablated methods come near it


class Runs(NamedTuple):
    upper: float  # median evaluations
    lower: float
    total: float
    generation: float  # lower-level evaluations in a generation of offspring
    solved: float  # the share with success, within the tolerance
    too_good: int  # verified, yet ten tolerances below the optimum
    settled_by: np.ndarray  # offspring: by Ψ, by the surrogate, by a global search


def measure(name: str, without: str | None, seeds: int) -> Runs:
    jax.config.update("jax_enable_x64", True)
    case, rows, settled = suites.by_name(name), [], []
    method = bq.BLEAQ(derivatives=False, **({without: False} if without else {}))
    for seed in range(seeds):  # `solve` in three calls, to see the last state
        model, start = model_for(case.problem, method), (words_of(seed), None, limits_of(BUDGET))
        engine = Compiled(method, model, *start)
        state = engine.advance(engine.begin(*start), ALL_ROUNDS)
        result = jax.device_get(engine.finish(state))
        error = (result.upper_value - case.upper_value) / (TOLERANCE * (1 + abs(case.upper_value)))
        upper, lower = result.evaluations[:2]
        good = result.success and abs(error) <= 1
        # The first two generations solve the population and seek ties, and the last ends the run.
        generation = np.mean(np.diff(result.history.lower_evaluations[1 : result.generations - 1]))
        too_good = result.verified and error < -10
        rows.append((upper, lower, upper + lower, generation, good, too_good))
        settled.append(state.settled_by)
    jax.clear_caches()
    table = np.array(rows, float)
    counts = np.median(table[:, :4], axis=0)
    return Runs(*counts, table[:, 4].mean(), int(table[:, 5].sum()), np.sum(settled, axis=0))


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
    def column(runs: dict[str, Runs], count: str = "lower") -> list[str]:
        ratios = {n: getattr(run, count) / getattr(full[n], count) for n, run in runs.items()}
        solved = np.mean([run.solved for run in runs.values()])
        cells = (f"{ratios[name]:.2f}×" if name in ratios else "" for name in full)
        return [*cells, f"**{geometric_mean(ratios.values()):.2f}×**", f"{solved:.0%}"]

    columns = {f"`{part}`": column(runs) for part, runs in ablated.items()}
    columns["`psi`, for each generation"] = [*column(ablated["psi"], "generation")[:-1], ""]
    labels = [*map(str.upper, full), "**Geometric mean**", "Solved"]
    print_header("Switched off", *columns)
    for cells in zip(labels, *columns.values(), strict=True):
        print(table_row(*cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one problem, and only Ψ ablated")
    parser.add_argument("--jobs", type=int, default=2, help="processes; counts do not depend on it")
    args = parser.parse_args()
    ablations = {"psi": (("tp1",), 3)} if args.quick else ABLATIONS
    names, seeds = ablations["psi"]
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = {name: pool.submit(measure, name, None, seeds) for name in names}
        later = {
            part: {name: pool.submit(measure, name, part, count) for name in some}
            for part, (some, count) in ablations.items()
        }
        full = {name: job.result() for name, job in jobs.items()}
        print(f"Medians over {seeds} seeds, the check included; float64.")
        print_counts(full)
        print("\nLower-level evaluations relative to the above.", flush=True)
        print_ablation(full, {p: {n: j.result() for n, j in js.items()} for p, js in later.items()})


if __name__ == "__main__":
    main()
