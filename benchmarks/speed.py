"""Time `solve` beside nested pycma + SLSQP on SMD1-6 at 5+5 and TP1-10, and print Markdown."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import jax
import numpy as np

import bleaq_jax as bq
from bleaq_jax import suites

PROBLEMS = (*(f"smd{i}" for i in range(1, 7)), *(f"tp{i}" for i in range(1, 11)))
QUICK = ("tp3",)
LARGEST_BATCH = 100_000  # beyond this, a batch's time is scaled up instead of measured
CHART = Path(__file__).parent.parent / "docs" / "speed.png"


class Ours(NamedTuple):
    first: float  # seconds, with tracing and compiling
    warm: float  # seconds, the median over seeds
    error: float  # the worst |F - F*|
    successes: str
    megabytes: float  # the process's peak
    share: float  # of a warm solve, spent in the problem's functions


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


def measure_ours(name: str, seeds: int) -> Ours:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    case = suites.by_name(name)
    _, first = timed(bq.solve, case.problem, seed=0)
    runs = [timed(bq.solve, case.problem, seed=seed) for seed in range(seeds)]
    megabytes = peak_megabytes()  # before the batches below add to it
    results, times = zip(*runs, strict=True)
    spent = jax.tree.map(lambda *counts: int(np.median(counts)), *(r.evaluations for r in results))
    return Ours(
        first=first,
        warm=median(times),
        error=np.max([abs(float(result.upper_value) - case.upper_value) for result in results]),
        successes=f"{sum(bool(result.success) for result in results)}/{seeds}",
        megabytes=megabytes,
        share=seconds_in_functions(case.problem, spent) / median(times),
    )


def measure_theirs(name: str, seeds: int) -> Theirs:
    import baseline  # here, so that SciPy and pycma stay out of the other process's memory

    case = suites.by_name(name)
    answers = [baseline.solve(case.numpy_problem, seed) for seed in range(seeds)]
    errors = [abs(a.upper_value - case.upper_value) if a.feasible else np.inf for a in answers]
    return Theirs(median(answer.seconds for answer in answers), max(errors))


def seconds_in_functions(problem: bq.Problem, spent: Any) -> float:
    """The time that a solve's evaluations take in one batch; a derivative is one gradient."""

    def values(level: bq.Level) -> Callable[..., Any]:
        return lambda xu, xl: [f(xu, xl) for f in (level.objective, level.ineq, level.eq) if f]

    work = [
        (values(problem.upper), spent.upper),
        (values(problem.lower), spent.lower),
        (jax.grad(problem.upper.objective, (0, 1)), spent.upper_derivative),
        (jax.grad(problem.lower.objective, 1), spent.lower_derivative),
    ]
    return sum(batch_seconds(problem, function, count) for function, count in work if count)


def batch_seconds(problem: bq.Problem, function: Callable[..., Any], count: int) -> float:
    rng, size = np.random.default_rng(0), min(count, LARGEST_BATCH)
    boxes = problem.upper.bounds, problem.lower.bounds
    points = jax.device_put([rng.uniform(low, high, (size, low.size)) for low, high in boxes])
    batched = jax.jit(jax.vmap(function))
    return min(timed(batched, *points)[1] for _ in range(5)) * count / size


def table_row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def print_header(seeds: int, baseline_seeds: int) -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "cma"))
    print(f"Python {platform.python_version()}, {packages}; float64.")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores.")
    print(f"Times are medians and errors the worst |F − F*|, over {seeds} seeds")
    print(f"({baseline_seeds} for the baseline). The first call has no cache on disk.\n")
    times = "Baseline (s)", "First call (s)", "Warm (ms)", "Warm speed-up", "First ÷ baseline"
    rest = "In functions", "Peak (MB)", "Success", "Error", "Baseline's error"
    print(table_row("Problem", *times, *rest))
    print(table_row("---", *["---:"] * (len(times) + len(rest))), flush=True)


def time_cells(baseline: float, first: float, warm: float, share: float) -> list[str]:
    times = [f"{baseline:.1f}", f"{first:.1f}", f"{1000 * warm:.1f}"]
    return [*times, f"{baseline / warm:.0f}×", f"{first / baseline:.2f}", f"{share:.1%}"]


def draw_chart(rows: dict[str, tuple[float, ...]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes = figure.subplots()
    series = [("pycma + SLSQP", "s", "0.45"), ("first call", "^", "C1"), ("warm solve", "o", "C0")]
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
        ours = in_fresh_process(measure_ours, name, seeds)
        theirs = in_fresh_process(measure_theirs, name, baseline_seeds)
        rows[name] = theirs.seconds, ours.first, ours.warm, ours.share
        rest = f"{ours.megabytes:.0f}", ours.successes, f"{ours.error:.0e}", f"{theirs.error:.0e}"
        print(table_row(name.upper(), *time_cells(*rows[name]), *rest), flush=True)
    means = map(geometric_mean, zip(*rows.values(), strict=True))
    print(table_row("**Geometric mean**", *time_cells(*means), *[""] * 4))
    if args.chart:
        draw_chart(rows, args.chart)


if __name__ == "__main__":
    main()
