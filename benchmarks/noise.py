"""Solve a 2+2 problem with a noisy level, beside pycma with its NoiseHandler."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from speed import table_row

import bleaq_jax as bq

LOW, HIGH, BUDGET = -5.0, 5.0, 400_000
INNER = 400  # evaluations for each of pycma's follower problems; its leader gets about as many
NOISES = {"0.05 in F": (0.05, 0.0), "0.01 in f": (0.0, 0.01)}
FIRST_STEP = 0.3 * (HIGH - LOW)


class Run(NamedTuple):
    xu: np.ndarray
    xl: np.ndarray
    reported: float  # F
    upper: int  # evaluations
    lower: int
    success: bool = True


def leader(xu: Any, xl: Any) -> Any:
    return ((xu - 1) ** 2 + xl**2).sum(axis=-1)


def follower(xu: Any, xl: Any) -> Any:
    return ((xl - xu) ** 2).sum(axis=-1)


def sampler(function: Any, deviation: float, seed: int) -> Callable[..., Any]:
    rng = np.random.default_rng([seed, 1])
    return lambda xu, xl: function(xu, xl) + deviation * rng.normal(size=xl.shape[:-1])


def by_bleaq(noises: tuple[float, float], seed: int, boxed: bool) -> Run:
    def level(function: Any, deviation: float) -> bq.Level:
        if deviation or boxed:
            simulate = sampler(function, deviation, seed)
            function = bq.black_box(simulate, batched=True, noisy=deviation > 0)
        return bq.Level(function, bounds=([LOW] * 2, HIGH))

    problem = bq.Problem(*map(level, (leader, follower), noises))
    result = bq.solve(problem, seed=seed, budget=bq.Budget(evaluations=BUDGET))
    pair = np.asarray(result.xu), np.asarray(result.xl)
    return Run(*pair, result.upper_value, *result.evaluations[:2], result.success)


def minimised(function: Any, most: int, rng: np.random.Generator) -> np.ndarray:
    """The mean of pycma's last distribution, which it recommends under noise."""
    import cma

    options = {"maxfevals": most, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
    handler = cma.NoiseHandler(2, maxevals=[1, 1, 100], aggregate=np.mean)
    start = rng.uniform(LOW, HIGH, 2)
    search = cma.fmin2(function, start, FIRST_STEP, options, noise_handler=handler)[1]
    return np.asarray(search.result.xfavorite)


def by_pycma(noises: tuple[float, float], seed: int, most: int) -> Run:
    """With noise in F it is given the follower's answer, xl = xu, for nothing."""
    rng, counts = np.random.default_rng(seed), [0, 0]
    upper, lower = (sampler(f, d, seed) for f, d in zip((leader, follower), noises, strict=True))

    def counted(level: int, value: Any) -> float:
        counts[level] += 1
        return float(value)

    def answer(xu: np.ndarray) -> np.ndarray:
        return minimised(lambda xl: counted(1, lower(xu, xl)), INNER, rng) if noises[1] else xu

    outer = most // INNER if noises[1] else most
    xu = minimised(lambda xu: counted(0, upper(xu, answer(xu))), outer, rng)
    xl = answer(xu)
    return Run(xu, xl, np.nan, *counts)


def print_row(noise: str, solver: str, runs: list[Run]) -> None:
    true = np.array([leader(run.xu, run.xu) for run in runs])  # with the follower's exact answer
    reported = np.abs([run.reported for run in runs] - true).max()
    distance = np.abs(np.array([run[:2] for run in runs]) - 0.5).max()
    counts = (f"{np.median([run[i] for run in runs]):,.0f}" for i in (3, 4))
    most = max(run.upper + run.lower for run in runs)
    known = np.isfinite(reported)
    successes = f"{sum(run.success for run in runs)} of {len(runs)}" if known else ""
    errors = f"{true.max() - 1:.0e}", f"{reported:.0e}" if known else "", f"{distance:.0e}"
    print(table_row(noise, solver, *counts, f"{most:,}", *errors, successes), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed, and a short run of pycma")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="cma")
    seeds = range(1 if args.quick else args.seeds)
    print("Median counts, the check included, and the worst errors over the seeds.\n")
    titles = "Upper", "Lower", "Most in all", "True F − 1", "Reported − true", "From 0.5", "Success"
    print(table_row("Noise", "Solver", *titles))
    print(table_row("---", "---", *["---:"] * len(titles)))
    for name, noises in NOISES.items():
        for boxed in (False,) if args.quick else (True, False):
            runs = [by_bleaq(noises, seed, boxed) for seed in seeds]
            print_row(name, f"bleaq_jax, other level {'a black box' if boxed else 'in JAX'}", runs)
        # pycma gets as many evaluations as those runs took.
        most = 3 * INNER if args.quick else int(np.median([run.upper + run.lower for run in runs]))
        some = seeds[:1] if noises[1] else seeds  # a nested run takes half a minute
        label = "pycma, nested, one seed" if noises[1] else "pycma, given xl = xu"
        print_row(name, label, [by_pycma(noises, seed, most) for seed in some])


if __name__ == "__main__":
    main()
