"""Solve a few of the paper's problems, and set each answer beside the known optimum."""

import sys
import time

import jax

import bleaq_jax as bq
from bleaq_jax import suites

PROBLEMS = ("smd1", "smd3", "smd6", "tp1", "tp3", "tp6")
ROW = "{:8}{:>8}{:>14}{:>14}{:>9}{:>18}{:>13}{:>18}{:>10}{:>10}"


def timed_solve(problem: bq.Problem) -> tuple[bq.Result, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(bq.solve(problem, seed=0))
    return result, time.perf_counter() - start


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    print("Each problem is compiled once, then solved again to time the run alone.")
    print("Evaluations are upper / lower. The paper's are medians, and it uses no derivatives.\n")
    titles = "problem", "success", "F found", "F optimal", "error", "evaluations", "derivatives"
    print(ROW.format(*titles, "in the paper", "compile", "run"), flush=True)
    failures = 0
    for name in PROBLEMS:
        case = suites.by_name(name)
        _, first = timed_solve(case.problem)
        result, warm = timed_solve(case.problem)
        value, spent = float(result.upper_value), result.evaluations
        row = ROW.format(
            name,
            "yes" if result.success else "NO",
            f"{value:.7g}",
            f"{case.upper_value:.7g}",
            f"{abs(value - case.upper_value):.0e}",
            f"{int(spent.upper):,} / {int(spent.lower):,}",
            f"{int(spent.upper_derivative + spent.lower_derivative):,}",
            f"{case.published.upper:,} / {case.published.lower:,}",
            f"{first - warm:.1f} s",
            f"{1000 * warm:.0f} ms",
        )
        print(row, flush=True)
        failures += not result.success
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
