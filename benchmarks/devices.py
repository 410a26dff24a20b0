"""Time `solve_many` on two CPU devices against one, and print Markdown."""

import argparse
import os
import platform
import time
from statistics import median

import jax
import numpy as np
from speed import in_fresh_process, table_row

import bleaq_jax as bq

PROBLEMS = ("smd1", "smd4")


def measure(name: str, size: int, devices: int, runs: int, repeats: int) -> tuple[float, bq.Result]:
    """Runs per second, once compiled. The number of devices can be set once in a process."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_platforms", "cpu")
    problem = bq.suites.by_name(name, (size, size) if name.startswith("smd") else None).problem
    bq.solve_many(problem, seeds=2)
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        results = bq.solve_many(problem, seeds=runs)
        seconds.append(time.perf_counter() - start)
    return runs / median(seconds), results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small problem and few runs")
    quick = parser.parse_args().quick
    problems, size, runs, repeats = (PROBLEMS[:1], 2, 64, 1) if quick else (PROBLEMS, 5, 128, 3)

    print(f"Python {platform.python_version()}, jax {jax.__version__}; float64.")
    print(f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores.")
    print(f"{runs} seeds, without compiling; the median of {repeats}. SMD at {size}+{size}.\n")
    print("| Problem | One device (runs/s) | Two devices (runs/s) | Ratio | Largest change in F |")
    print("| --- | ---: | ---: | ---: | ---: |", flush=True)
    for name in problems:
        (one, alone), (two, shared) = (
            in_fresh_process(measure, name, size, devices, runs, repeats) for devices in (1, 2)
        )
        change = np.max(np.abs(alone.upper_value - shared.upper_value))
        cells = name.upper(), f"{one:.1f}", f"{two:.1f}", f"{two / one:.2f}", f"{change:.0e}"
        print(table_row(*cells), flush=True)


if __name__ == "__main__":
    main()
