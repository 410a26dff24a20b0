"""Time, evaluations, error and peak memory of the default method on SMD1-6, against the size."""

import argparse
from pathlib import Path
from statistics import median
from typing import NamedTuple

import jax
from speed import in_fresh_process, peak_megabytes, table_row, timed

import bleaq_jax as bq

CHART = Path(__file__).parent.parent / "docs" / "scaling.png"
LABELS = "Warm solve (s)", "Evaluations and derivatives", "Worst error in F", "Peak memory (MB)"
FLOOR = 1e-16  # errors below this are drawn on it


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
    add("--only", nargs="+", type=int, default=range(1, 7), metavar="K", help="SMD numbers")
    add("--dims", nargs="+", type=int, default=(5, 20, 100, 1000), metavar="N", help="sizes n+n")
    add("--chart", nargs="?", type=Path, const=CHART, help="save a chart (docs/scaling.png)")
    args = parser.parse_args()
    numbers, sizes = ([1], [40]) if args.quick else (args.only, args.dims)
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
