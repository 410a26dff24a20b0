"""Regenerate the result tables of arXiv:1303.3901 beside its own figures, and print Markdown."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import jax
import numpy as np
import paper_figures as published
from paper_figures import Figures
from speed import in_fresh_process

import bleaq_jax as bq
from bleaq_jax.result import tidy
from bleaq_jax.runtime.environment import compiler_options

DEFAULT, NO_DERIVATIVES, PAPER, NESTED = "default", "no-derivatives", "paper", "nested"
METHODS = {
    DEFAULT: ("`BLEAQ()`", bq.BLEAQ()),
    NO_DERIVATIVES: ("`BLEAQ(derivatives=False)`", bq.BLEAQ(derivatives=False)),
    PAPER: ("`BLEAQ.paper()`", bq.BLEAQ.paper()),
    NESTED: ("`Nested()`", bq.Nested()),
}
PUBLISHED = {PAPER: published.BLEAQ, NESTED: published.NESTED}
PROBLEMS = tuple(published.BLEAQ)
SMD = tuple(published.NESTED)
RUNS = 31
LARGEST_ERROR, LEAST_SAVING, NESTED_FACTOR = 2e-2, 5, 3  # what counts as reproducing the paper

# Lets XLA compile the follower's evolution into one kernel, which runs almost three times faster.
FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000"


class Row(NamedTuple):
    """One method on one problem: an entry for each run."""

    lower: list[int]  # evaluations of functions and of derivatives
    upper: list[int]
    upper_error: list[float]
    lower_error: list[float]
    calls: list[int]
    check: list[int]  # evaluations of a single closing check, which the counts above leave out
    gap: list[float]
    capped: list[bool]
    success: list[bool]

    @property
    def figures(self) -> Figures:
        counts = ((min(x), np.median(x), np.mean(x), max(x)) for x in self[:2])
        return Figures(*counts, *((np.median(x), np.mean(x)) for x in self[2:5]))


Rows = dict[tuple[str, str], Row]  # by problem and method


def solver(name: str, method: str) -> Callable[[int], bq.Result]:
    """Call this before JAX has computed anything in the process, as it may set XLA's flags."""
    if method not in PUBLISHED:
        return lambda seed: bq.solve(bq.suites.by_name(name).problem, METHODS[method][1], seed=seed)
    os.environ["XLA_FLAGS"] = f"{FUSE_LOOPS} {os.environ.get('XLA_FLAGS', '')}"
    # A program of its own, as XLA aborts on fused loops if it has to keep barriers.
    options = compiler_options(barriers=False)
    program = jax.jit(
        lambda problem, seed: bq.solve(problem, METHODS[method][1], seed=seed),
        compiler_options=options,
    )
    return lambda seed: tidy(program(bq.suites.by_name(name).problem, seed))


def entries(name: str, method: str, result: bq.Result) -> tuple:
    """What one run adds to a `Row`."""
    case = bq.suites.by_name(name)
    spent = result.evaluations
    lower, upper = spent.lower + spent.lower_derivative, spent.upper + spent.upper_derivative
    total, calls = lower + upper, spent.lower_calls
    if method in PUBLISHED:  # the paper has no check, and these histories end before it
        lower, upper = result.history.lower_evaluations[-1], result.history.upper_evaluations[-1]
        calls -= 1
    optima = (100, 200) if name in ("tp2", "tp8") else (case.lower_value,)  # both have F = 0
    return (
        int(lower),
        int(upper),
        abs(result.upper_value - case.upper_value),
        min(abs(result.lower_value - optimum) for optimum in optima),
        calls,
        int(total - lower - upper),
        result.follower_gap,
        result.status == bq.Status.BUDGET_SPENT,
        result.success,
    )


def run(name: str, method: str, runs: int) -> Row:
    jax.config.update("jax_enable_x64", True)
    results = map(solver(name, method), range(runs))
    return Row(*map(list, zip(*(entries(name, method, r) for r in results), strict=True)))


def measure(name: str, method: str, runs: int, folder: Path | None) -> Row:
    path = folder and folder / f"{name}-{method}-{runs}.json"
    if path and path.exists():
        return Row(**json.loads(path.read_text()))
    print(f"running {name}, {method}", file=sys.stderr, flush=True)
    row = in_fresh_process(run, name, method, runs)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(row._asdict()))
        path.with_suffix(".part").replace(path)
    return row


def table(title: str, header: list[str], lines: Iterable[list[str]], labels: int = 2) -> None:
    body = list(lines)
    if body:
        print(f"\n### {title}\n")
        for cells in (header, ["---"] * labels + ["--:"] * (len(header) - labels), *body):
            print("| " + " | ".join(cells) + " |")


def counts(values: Iterable[float | None]) -> list[str]:
    return ["" if value is None else f"{value:,.0f}" for value in values]


def with_published(rows: Rows) -> Iterable[tuple[list[str], Figures, Row | None, Figures | None]]:
    """Each row, then the paper's own: labels, figures, runs, and the baseline's figures."""
    for (name, method), row in rows.items():
        baseline = rows.get((name, NESTED))
        lines = [(METHODS[method][0], row.figures, row, baseline and baseline.figures)]
        if name in PUBLISHED.get(method, ()):
            label = "*published BLEAQ*" if method == PAPER else "*published nested*"
            lines.append((label, PUBLISHED[method][name], None, published.NESTED.get(name)))
        for label, figures, runs, nested in lines:
            yield [name.upper(), label], figures, runs, nested if method != NESTED else None


def print_evaluations(rows: Rows) -> None:
    def line(labels: list[str], own: Figures, _: Row | None, nested: Figures | None) -> list[str]:
        saving = ""
        if nested:
            saving = f"{nested.lower[1] / own.lower[1]:.1f} / {nested.upper[1] / own.upper[1]:.1f}"
        return [*labels, *counts(own.lower), *counts(own.upper), saving]

    rest = ["median", "mean", "worst"]
    header = ["Problem", "Method", "Lower: best", *rest, "Upper: best", *rest]
    lines = (line(*entry) for entry in with_published(rows))
    table("Evaluations", [*header, "Median saving over nested, lower / upper"], lines)


def print_accuracy(rows: Rows) -> None:
    def line(labels: list[str], own: Figures, row: Row | None, _: Figures | None) -> list[str]:
        errors = (f"{error:.1e}" for error in (*own.upper_error, *own.lower_error))
        cells = [*labels, *errors, *counts([*own.calls, own.lower[1] / own.calls[0]])]
        if row is None:
            return cells + [""] * 4
        gap, check = np.median(row.gap), np.median(row.check) or None
        return [*cells, f"{gap:.0e}", *counts([check, sum(row.capped), sum(row.success)])]

    header = ["Problem", "Method", "Error in F: median", "mean", "Error in f: median", "mean"]
    header += ["Calls: median", "mean", "Evaluations per call", "Follower gap", "Check"]
    lines = (line(*entry) for entry in with_published(rows))
    table("Accuracy and lower-level calls", [*header, "Capped", "Successes"], lines)


def print_totals(rows: Rows, names: list[str], methods: list[str]) -> None:
    def line(name: str) -> list[str]:
        ours = (rows[name, method].figures for method in methods)
        totals = (figures.lower[2] + figures.upper[2] for figures in ours)
        return [name.upper(), *counts(totals), *counts(published.TOTALS[name])]

    header = ["Problem", *(METHODS[method][0] for method in methods)]
    header += [f"*published {label}*" for label in ("BLEAQ", "WJL", "WLD", "nested")]
    lines = (line(name) for name in names if name in published.TOTALS)
    table("Mean evaluations at both levels together", header, lines, labels=1)


def targets(rows: Rows) -> list[tuple[str, str, bool]]:
    """Whether the paper is reproduced, if SMD1-6 were run with both of its methods."""
    if any((name, method) not in rows for name in SMD for method in PUBLISHED):
        return []
    paper, nested = ([rows[name, method].figures for name in SMD] for method in (PAPER, NESTED))
    error = max(figures.upper_error[0] for figures in paper)
    saving = geometric_mean(b.lower[1] / a.lower[1] for a, b in zip(paper, nested, strict=True))
    ratios = [
        ours[level][1] / theirs[level][1]
        for ours, theirs in zip(nested, published.NESTED.values(), strict=True)
        for level in (0, 1)
    ]
    return [
        (
            f"`BLEAQ.paper()`: every median error in F is at most {LARGEST_ERROR}",
            f"{error:.1e}",
            error <= LARGEST_ERROR,
        ),
        (
            f"It saves at least {LEAST_SAVING} times the lower-level evaluations (geometric mean)",
            f"{saving:.2f}",
            saving >= LEAST_SAVING,
        ),
        (
            f"`Nested()`: median counts within {NESTED_FACTOR} times the published ones",
            f"{min(ratios):.2f} to {max(ratios):.2f}",
            min(ratios) >= 1 / NESTED_FACTOR and max(ratios) <= NESTED_FACTOR,
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="three runs of the paper's two methods on TP1")
    add("--methods", nargs="+", choices=METHODS, help="these methods only")
    add("--only", nargs="+", choices=PROBLEMS, metavar="NAME", help="these problems only")
    add("--rows", type=Path, metavar="DIR", help="keep finished rows here, and reuse them")
    args = parser.parse_args()
    names = args.only or (["tp1"] if args.quick else list(PROBLEMS))
    methods = args.methods or list(PUBLISHED if args.quick else METHODS)
    runs = 3 if args.quick else RUNS

    rows = {(n, m): measure(n, m, runs, args.rows) for n in names for m in methods}
    print(
        f"Seeds 0 to {runs - 1} in float64, with JAX {jax.__version__} on "
        f"{platform.machine()} ({jax.default_backend()})."
    )
    verdicts = targets(rows)
    lines = ([target, figure, "yes" if met else "**no**"] for target, figure, met in verdicts)
    table("Targets on SMD1-6", ["Target", "Measured", "Met"], lines, labels=1)
    print_evaluations(rows)
    print_accuracy(rows)
    print_totals(rows, names, methods)
    if not all(met for *_, met in verdicts):
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
