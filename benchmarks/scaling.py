"""Time, evaluations, error and peak memory of the default method on SMD, against the size."""

import argparse
import os
import shutil
import tempfile
from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

import jax
from speed import in_fresh_process, peak_megabytes, table_row, timed

import bleaq_jax as bq
from bleaq_jax.runtime import cache

CHART = Path(__file__).parent.parent / "docs" / "scaling.png"
LABELS = "Warm solve (s)", "Evaluations and derivatives", "Worst error in F", "Peak memory (MB)"
FLOOR = 1e-16  # errors below this are drawn on it
SECONDS, SEEDS = 60, 2  # of the hard runs
REACHED = 1e-4  # of 1 + |F*|, as in a study
HARD = {  # problems, sizes and the seed of the transform
    "SMD7-12": (range(7, 13), (20, 100), None),
    "Transformed SMD1-8": (range(1, 9), (300,), 0),
    "Transformed SMD1-6": (range(1, 7), (1000,), 0),
}


class Row(NamedTuple):
    seconds: float  # the median of the warm solves
    evaluations: float  # the median
    error: float  # the worst
    megabytes: float
    successes: int


def measure(number: int, size: int, seeds: int) -> Row:
    jax.config.update("jax_enable_x64", True)
    case = bq.suites.smd(number, size, size)
    bq.solve(case.problem, budget=bq.Budget(generations=1))  # compiles
    runs = [timed(bq.solve, case.problem, seed=seed) for seed in range(seeds)]
    results, times = zip(*runs, strict=True)
    return Row(
        seconds=median(times),
        evaluations=median(sum(result.evaluations[:4]) for result in results),
        error=max(abs(result.upper_value - case.upper_value) for result in results),
        megabytes=peak_megabytes(),
        successes=sum(result.success for result in results),
    )


def first_call(number: int, size: int, transform: int | None, seed: int) -> tuple:
    """Whether it reached the optimum, whether it claims success, its error in F, and seconds."""
    jax.config.update("jax_enable_x64", True)
    os.environ[cache.VARIABLE] = tempfile.mkdtemp()
    case = bq.suites.smd(number, size, size, transform)
    result, seconds = timed(bq.solve, case.problem, seed=seed, budget=bq.Budget(seconds=SECONDS))
    shutil.rmtree(os.environ[cache.VARIABLE], ignore_errors=True)
    error = float(result.upper_value - case.upper_value)
    reached = result.verified and abs(error) <= REACHED * (1 + abs(case.upper_value))
    return bool(reached), bool(result.success), error, seconds


def hard_runs(only: list[int] | None) -> None:
    print(table_row("Problem", "Size", "Seed", "Reached", "Success", "F − F*", "First call (s)"))
    print(table_row("---", *["---:"] * 6))
    totals = []
    for title, (numbers, sizes, transform) in HARD.items():
        runs = []
        for number, size, seed in product(numbers, sizes, range(SEEDS)):
            if only and number not in only:
                continue
            runs.append(run := in_fresh_process(first_call, number, size, transform, seed))
            name = f"SMD{number}" + ("" if transform is None else ", transformed")
            cells = *("yes" if flag else "no" for flag in run[:2]), f"{run[2]:.0e}", f"{run[3]:.0f}"
            print(table_row(name, f"{size}+{size}", str(seed), *cells), flush=True)
        reached, wrong = sum(run[0] for run in runs), sum(run[1] and not run[0] for run in runs)
        totals.append(f"{title}: {reached} of {len(runs)} reached; {wrong} false successes")
    print("", *totals, sep="\n")


def draw_chart(rows: dict[int, dict[int, Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for column, (axes, label) in enumerate(zip(figure.subplots(1, 4), LABELS, strict=True)):
        for number, series in rows.items():
            values = [max(row[column], FLOOR) for row in series.values()]
            axes.plot(list(series), values, "o-", label=None if column else f"SMD{number}")
        axes.set(xscale="log", yscale="log" if column < 3 else "linear", title=label)
        axes.set_xlabel("variables at each level")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="one problem at one size")
    add("--only", nargs="+", type=int, metavar="K", help="SMD numbers (default: 1 to 6)")
    add("--hard", action="store_true", help="SMD7-12 and transformed SMD, for a minute each")
    add("--dims", nargs="+", type=int, default=(5, 20, 100, 1000), metavar="N", help="sizes n+n")
    add("--chart", nargs="?", type=Path, const=CHART, help="save a chart (docs/scaling.png)")
    args = parser.parse_args()
    if args.hard:
        return hard_runs(args.only)
    numbers, sizes = ([1], [40]) if args.quick else (args.only or range(1, 7), args.dims)
    print(table_row("Problem", "Size", "Success", *LABELS))
    print(table_row("---", *["---:"] * 6))
    rows: dict[int, dict[int, Row]] = {number: {} for number in numbers}
    for number in numbers:
        for size in sizes:
            seeds = 5 if size <= 100 else 2
            row = rows[number][size] = in_fresh_process(measure, number, size, seeds)
            run = f"SMD{number}", f"{size}+{size}", f"{row.successes}/{seeds}"
            costs = f"{row.seconds:.3f}", f"{row.evaluations:,.0f}"
            print(table_row(*run, *costs, f"{row.error:.0e}", f"{row.megabytes:.0f}"), flush=True)
    if args.chart:
        draw_chart(rows, args.chart)


if __name__ == "__main__":
    main()
