"""Time `solve` on a slow black box with workers against alone, and print Markdown."""

import argparse
import os
import platform
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import bleaq_jax as bq

BOX = np.full(2, -2.0), np.full(2, 2.0)


def spin(seconds: float) -> None:
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def simulators(cost: dict[str, Any]) -> bq.Problem:
    """2+2 variables, with a black box at each level. Changing `cost` compiles nothing."""

    def slow(function: Callable[..., float]) -> Any:
        def simulate(xu: np.ndarray, xl: np.ndarray) -> float:
            cost["wait"](cost["seconds"])
            return function(xu, xl)

        return bq.Level(bq.black_box(simulate), BOX)

    upper = slow(lambda xu, xl: np.sum((xu - 1) ** 2 + xl**2))
    return bq.Problem(upper, slow(lambda xu, xl: np.sum((xl - xu) ** 2)))


def timed(problem: bq.Problem, workers: Any) -> tuple[float, bq.Result]:
    start = time.perf_counter()
    result = bq.solve(problem, workers=workers)
    return time.perf_counter() - start, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="calls of 1 ms, and not of 4")
    seconds = 1e-3 if parser.parse_args().quick else 4e-3
    jax.config.update("jax_enable_x64", True)
    cost: dict[str, Any] = {"wait": time.sleep, "seconds": 0}
    problem = simulators(cost)
    calls = sum(bq.solve(problem).evaluations[:4])

    print(f"Python {platform.python_version()}, jax {jax.__version__}; float64.")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores.")
    print(f"{calls:,} calls of {seconds * 1e3:g} ms; without compiling, with starting workers.\n")
    print("| Black box | Workers | Alone (s) | With workers (s) | Ratio | Same answer |")
    print("| --- | --- | ---: | ---: | ---: | --- |", flush=True)
    with ThreadPoolExecutor(8) as threads:
        for kind, wait, name, workers in (
            ("Sleeps", time.sleep, "8 threads", threads),
            ("Busy", spin, "2 processes", 2),
        ):
            cost.update(wait=wait, seconds=seconds)
            (one, alone), (many, shared) = timed(problem, None), timed(problem, workers)
            same = np.array_equal(alone.xu, shared.xu) and alone.evaluations == shared.evaluations
            cells = kind, name, f"{one:.1f}", f"{many:.1f}", f"{one / many:.2f}", str(same)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
