"""Time four waits for `solve` beside nested pycma + SLSQP, on SMD1-6 at 5+5 and TP1-10."""

import argparse
import importlib
import multiprocessing
import os
import platform
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import jax
import numpy as np

import bleaq_jax as bq
from bleaq_jax import suites
from bleaq_jax.runtime import cache, fusing

PROBLEMS = (*(f"smd{i}" for i in range(1, 7)), *(f"tp{i}" for i in range(1, 11)))
QUICK = ("tp3",)
WAITS = "First call", "After an edit", "Second process", "Warm"
CHART = Path(__file__).parent.parent / "docs" / "speed.png"


class Ours(NamedTuple):
    waits: tuple[float, ...]  # seconds, in the order of WAITS
    error: float  # the worst |F - F*|
    successes: str


class Theirs(NamedTuple):
    seconds: float  # the median over seeds
    error: float  # the worst |F - F*|; infinite if a run found nothing feasible


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    value = jax.block_until_ready(function(*args, **kwargs))
    return value, time.perf_counter() - start


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` where nothing is compiled yet and the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def begin(name: str, folder: str) -> suites.Case:
    """Imports are left out of every wait, also those that the package puts off."""
    for module in ("daqp", "highspy", "scipy.optimize", "scipy.sparse.linalg"):
        importlib.import_module(module)
    os.environ[cache.VARIABLE] = folder
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return suites.by_name(name)


def edited(level: bq.Level) -> bq.Level:
    """With one more term, which is too small to change the search."""
    return replace(level, objective=lambda xu, xl: level.objective(xu, xl) + 1e-9 * xu[0])


def first_process(name: str, folder: str) -> tuple[float, float]:
    problem = begin(name, folder).problem
    first = timed(bq.solve, problem)[1]
    return first, timed(bq.solve, bq.Problem(edited(problem.upper), edited(problem.lower)))[1]


def second_process(name: str, folder: str, seeds: int) -> Ours:
    case = begin(name, folder)
    again = timed(bq.solve, case.problem)[1]
    for _ in range(2):  # the first orders the fused program, if one pays; the second takes it
        bq.solve(case.problem)
        fusing.Job.wait()
    results, times = zip(
        *(timed(bq.solve, case.problem, seed=1 + k) for k in range(seeds)), strict=True
    )
    error = np.max([abs(result.upper_value - case.upper_value) for result in results])
    return Ours(
        (again, median(times)), error, f"{sum(result.success for result in results)}/{seeds}"
    )


def measure_ours(name: str, seeds: int) -> Ours:
    with tempfile.TemporaryDirectory() as folder:
        early = in_fresh_process(first_process, name, folder)
        later = in_fresh_process(second_process, name, folder, seeds)
    return later._replace(waits=early + later.waits)


def measure_theirs(name: str, seeds: int) -> Theirs:
    import baseline  # here, so that SciPy and pycma stay out of the other process's memory

    case = suites.by_name(name)
    answers = [baseline.solve(case.numpy_problem, seed) for seed in range(seeds)]
    errors = [abs(a.upper_value - case.upper_value) if a.feasible else np.inf for a in answers]
    return Theirs(median(answer.seconds for answer in answers), max(errors))


def table_row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def print_header(seeds: int, baseline_seeds: int) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "cma"))
    print(f"Python {platform.python_version()}, {packages}; float64.")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores.")
    print(f"Times are medians and errors the worst |F − F*|, over {seeds} seeds")
    print(f"({baseline_seeds} for the baseline). Times are in seconds.\n")
    titles = "Baseline", *WAITS, "Success", "Error", "Baseline's error"
    print(table_row("Problem", *titles))
    print(table_row("---", *["---:"] * len(titles)), flush=True)


def draw_chart(rows: dict[str, tuple[float, ...]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots()
    series = list(
        zip(("pycma + SLSQP", *WAITS), "s^vDo", ("0.45", "C1", "C2", "C4", "C0"), strict=True)
    )
    for column, (label, marker, colour) in enumerate(series):
        seconds = [row[column] for row in rows.values()]
        axes.plot([name.upper() for name in rows], seconds, marker, color=colour, label=label)
    axes.set(yscale="log", ylabel="seconds")
    axes.tick_params(axis="x", labelsize=9)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="one problem and few seeds")
    add("--only", nargs="+", choices=suites.NAMES, metavar="NAME", help="these problems instead")
    add("--chart", nargs="?", type=Path, const=CHART, help="save a chart (default: docs/speed.png)")
    add("--baseline-seeds", type=int, default=3, metavar="COUNT", help="its runs of each problem")
    args = parser.parse_args()
    seeds, baseline_seeds = (3, 1) if args.quick else (11, args.baseline_seeds)

    print_header(seeds, baseline_seeds)
    rows = {}
    for name in args.only or (QUICK if args.quick else PROBLEMS):
        ours = measure_ours(name, seeds)
        theirs = in_fresh_process(measure_theirs, name, baseline_seeds)
        rows[name] = theirs.seconds, *ours.waits
        rest = ours.successes, f"{ours.error:.0e}", f"{theirs.error:.0e}"
        print(table_row(name.upper(), *(f"{x:.3g}" for x in rows[name]), *rest), flush=True)
    means = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    print(table_row("Geometric mean", *(f"{x:.3g}" for x in means), *[""] * 3))
    print(
        table_row(
            "**Times faster**", "", *(f"**{means[0] / x:.3g}**" for x in means[1:]), *[""] * 3
        )
    )
    if args.chart:
        draw_chart(rows, args.chart)


if __name__ == "__main__":
    main()
