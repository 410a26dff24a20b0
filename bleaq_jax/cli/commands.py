"""The `bleaq-jax` command."""

import argparse
import contextlib
import gc
import json
import math
import os
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import bleaq_jax as bq
from bleaq_jax import plot, suites
from bleaq_jax.budget import require_number
from bleaq_jax.formats.instance import is_instance, read_instance
from bleaq_jax.runtime import cache
from bleaq_jax.studies.catalogue import METHODS, load, one_line
from bleaq_jax.suites import Case
from bleaq_jax.workers.pools import cluster_at

SUCCESS, NO_SUCCESS, MISTAKE, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    args = _parser().parse_args(argv)
    _choose_the_cache()
    jax.config.update("jax_enable_x64", True)  # before a user's file makes its arrays
    if argv is None:  # as a program: tracing keeps its objects, so sweeping them often is wasted
        gc.freeze()
        gc.set_threshold(200_000)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return args.run(args)
    except KeyboardInterrupt:
        hint = "; the same command goes on from here" if args.run is _study else ""
        print(f"bleaq-jax: interrupted{hint}", file=sys.stderr, flush=True)
        if argv is None:  # as a program: Python would wait for whatever XLA is still doing
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        return INTERRUPTED
    except Exception as error:  # a user's model can raise anything
        if args.traceback:
            raise
        print(f"bleaq-jax: error: {one_line(error, args.problem)}", file=sys.stderr)
        return MISTAKE


def _choose_the_cache() -> None:
    """JAX's own variable names the folder too, unless ours does."""
    if chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        os.environ.setdefault(cache.VARIABLE, chosen)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bleaq-jax: warning: {message}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"bleaq-jax: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bleaq-jax", description="Solve bilevel problems, in float64.")
    parser.set_defaults(traceback=False, problem="")
    commands = parser.add_subparsers(required=True, metavar="command")
    commands.add_parser("list", help="show the built-in problems").set_defaults(run=_list)

    solve = commands.add_parser(
        "solve",
        help="solve one problem",
        epilog="Exit code: 0 with success, 1 without, 2 after a mistake.",
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("problem", help="a name from `bleaq-jax list`, file.py:name, or model.mps")
    add("--aux", type=Path, metavar="FILE", help="an MPS model's AUX file (default: beside it)")
    add("--dims", nargs=2, type=int, metavar=("N", "M"), help="SMD's size (default: 5 5)")
    add("--transform-seed", type=int, metavar="K", help="shift and rotate SMD1-8")
    add("--seed", type=int, default=0, help="the solver's seed (default: 0)")
    add("--method", choices=METHODS, default="default")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence and both landscapes")
    add("--save", type=Path, metavar="FILE", help="store the result, for Result.load")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the run there, and go on from it")
    add("--workers", type=int, metavar="N", help="processes that share a black box's calls")
    _add_shared(solve).add_argument("--seconds", type=float, help="the longest time to run")

    study = commands.add_parser(
        "study",
        help="solve problems over sizes, methods and seeds, and write tables and plots",
        epilog="Run it again to finish or extend a study. Exit code: 0 if every run ended, "
        "1 if some raised an error, 2 after a mistake.",
    )
    study.set_defaults(run=_study)
    add = study.add_argument
    add("--problems", nargs="+", required=True, metavar="NAME", help="as for solve")
    add("--dims", nargs="+", type=int, default=[5], metavar="N", help="SMD at N+N (default: 5)")
    add("--seeds", type=int, default=31, metavar="COUNT", help="runs of each (default: 31)")
    add("--methods", nargs="+", choices=METHODS, default=["default"])
    add("--out", type=Path, required=True, metavar="DIR", help="the study's folder")
    add = study.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="processes that share the runs")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers share the runs")
    add("--devices", type=int, metavar="COUNT", help="CPU devices (default: one for each core)")
    _add_shared(study)

    kept = commands.add_parser("cache", help="show or clear the compiled programs on disk")
    kept.set_defaults(run=_cache)
    kept.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    kept.add_argument("--clear", action="store_true", help="the same as the action")
    return parser


def _add_shared(command: argparse.ArgumentParser) -> Any:
    """Add the options of both commands, and return the group of the budget's."""
    command.add_argument("--traceback", action="store_true", help="show an error in full")
    budget = command.add_argument_group("budget of a run")
    limit = budget.add_argument
    limit("--generations", type=int, metavar="COUNT", help="the most generations to run")
    limit("--evaluations", type=int, metavar="COUNT", help="the most evaluations to spend")
    return budget


def _budget(args: argparse.Namespace) -> bq.Budget:
    return bq.Budget(args.generations, args.evaluations, getattr(args, "seconds", None))


def _list(args: argparse.Namespace) -> int:
    print(f"{'name':10}{'variables':11}{'constraints':13}{'optimal F':>13}")
    for name in suites.NAMES:
        case = suites.by_name(name)
        size = f"{case.xu.size}+{case.xl.size}"
        levels = {"upper": case.problem.upper, "lower": case.problem.lower}
        constrained = ", ".join(key for key, level in levels.items() if level.ineq) or "none"
        print(f"{name:10}{size:11}{constrained:13}{case.upper_value:13.8g}")
    print("\nSMD problems take other sizes: bleaq-jax solve smd1 --dims 20 20")
    return SUCCESS


def _cache(args: argparse.Namespace) -> int:
    if (folder := cache.folder()) is None:
        print(f"The cache is off, as {cache.VARIABLE} is empty.")
        return SUCCESS
    if args.clear or args.action == "clear":
        cache.clear()
    sizes = [status.st_size for status in cache.entries().values()]
    used, most = sum(sizes) / 2**20, cache.MOST_BYTES / 2**20
    print(f"{folder}: {len(sizes)} programs, {used:.1f} MB of at most {most:.0f} MB")
    if folder.exists() and not cache.is_private(folder.stat()):
        print("It is not used, as it belongs to someone else or others can write to it.")
    return SUCCESS


def _solve(args: argparse.Namespace) -> int:
    if args.plot:
        plot.require_drawable(args.plot)  # now, rather than after a long solve
    options: dict[str, Any] = {"seed": args.seed, "progress": sys.stderr.isatty()}
    options |= {"budget": _budget(args), "checkpoint": args.checkpoint, "workers": args.workers}
    with contextlib.redirect_stdout(sys.stderr):  # a model's own prints must not spoil the JSON
        loaded, names = _loaded(args)
        case, problem = (loaded, loaded.problem) if isinstance(loaded, Case) else (None, loaded)
        print(f"Compiling and solving {args.problem} ...", file=sys.stderr, flush=True)
        start = time.perf_counter()
        result = jax.block_until_ready(bq.solve(problem, METHODS[args.method](), **options))
        seconds = time.perf_counter() - start

    named = {
        field: dict(zip(own, np.asarray(getattr(result, field)).tolist(), strict=True))
        for field, own in zip(("xu", "xl"), names, strict=False)
    }
    if args.json:
        run = {"problem": args.problem, "method": args.method, "seed": args.seed}
        record = run | _record(result, case) | _plain(named) | {"seconds": seconds}
        print(json.dumps(record, allow_nan=False))
    else:
        print(result)
        for level, values in zip(("leader", "follower"), named.values(), strict=False):
            print(_listed(level, values))
        if case is not None:
            error = abs(float(result.upper_value) - case.upper_value)
            print(f"Known optimum: F = {case.upper_value:.10g}, error {error:.1e}")
        print(f"Time: {seconds:.2f} s, compiling included")
    sys.stdout.flush()
    if args.save:
        result.save(args.save)
    if args.plot:
        with contextlib.redirect_stdout(sys.stderr):
            plot.save_overview(args.plot, problem, result, case)
    if result.status == bq.Status.STOPPED:
        return INTERRUPTED
    return SUCCESS if result.success else NO_SUCCESS


def _loaded(args: argparse.Namespace) -> tuple[Case | bq.Problem, tuple[list[str], ...]]:
    """With the names of each level's variables, if a file gives them."""
    if args.aux or is_instance(args.problem):
        if args.dims or args.transform_seed is not None:
            raise ValueError("--dims and --transform-seed are for SMD problems, not for a file")
        return read_instance(args.problem, args.aux)
    return load(args.problem, args.dims and tuple(args.dims), args.transform_seed), ()


def _listed(level: str, values: dict[str, float]) -> str:
    shown = {name: value for name, value in values.items() if value != 0}
    width, zeros = max(map(len, shown), default=0), len(values) - len(shown)
    head = f"The {level}'s variables" + f", without {zeros} at 0" * (zeros > 0)
    return "\n".join([f"{head}:", *(f"  {name:{width}}  {x:.10g}" for name, x in shown.items())])


def _study(args: argparse.Namespace) -> int:
    if args.workers is None and args.scheduler is None:
        _split_the_cpu(args.devices, args.seeds)
    here = contextlib.nullcontext(args.workers)
    with (
        contextlib.redirect_stdout(sys.stderr),
        here if args.scheduler is None else cluster_at(args.scheduler) as workers,
    ):
        done = bq.study(
            args.problems,
            dims=args.dims,
            seeds=args.seeds,
            methods=args.methods,
            budget=_budget(args),
            out=args.out,
            workers=workers,
        )
    print(f"{done.summary}\nRuns, tables and settings are in {done.folder}")
    return NO_SUCCESS if any(row.failed for row in done.rows) else SUCCESS


def _split_the_cpu(count: int | None, runs: int) -> None:
    """Make a device of each core. JAX allows that only before its first computation."""
    if count is not None:
        require_number("--devices", count)
    elif jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.getenv(
        "XLA_FLAGS", ""
    ):
        return  # the user has chosen
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", count or max(1, min(cores or 1, runs)))
    except RuntimeError:  # called from a program that is already using JAX
        if count not in (None, jax.local_device_count()):
            raise


def _record(result: Any, case: Case | None) -> dict[str, Any]:
    fields = (
        "success verified xu xl upper_value worst_tie lower_value follower_gap violation"
        " generations evaluations failures standard_errors"
    )
    return {
        "status": bq.Status(int(result.status)).name.lower(),
        "message": result.message,
        "first_error": result.first_error,
        **{name: _plain(getattr(result, name)) for name in fields.split()},
        **({"followers": _plain(result.followers)} if result.followers.value.size else {}),
        "bound": _plain(result.optima.bound),
        "known_upper_value": None if case is None else _plain(case.upper_value),
    }


def _plain(value: Any) -> Any:
    """A pytree as JSON's types. JSON has no NaN or infinity, so those become null."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else _plain(jax.tree.leaves(value))
