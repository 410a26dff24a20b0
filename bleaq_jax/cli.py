"""The `bleaq-jax` command."""

import argparse
import contextlib
import importlib.util
import inspect
import json
import math
import os
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import bleaq_jax as bq
from bleaq_jax import suites
from bleaq_jax.problem import Problem
from bleaq_jax.suites import Case

METHODS: dict[str, Callable[[], Any]] = {
    "default": lambda: bq.BLEAQ(),
    "derivative-free": lambda: bq.BLEAQ(derivatives=False),
    "paper": lambda: bq.BLEAQ.paper(),
    "nested": lambda: bq.Nested(),
}
SUCCESS, NO_SUCCESS, MISTAKE, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    args = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)  # before a user's file makes its arrays
    try:
        return args.run(args)
    except KeyboardInterrupt:
        print("bleaq-jax: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:  # a user's model can raise anything
        if args.traceback:
            raise
        print(f"bleaq-jax: error: {_one_line(error, args.problem)}", file=sys.stderr)
        return MISTAKE


def load(
    target: str, dims: tuple[int, int] | None = None, transform_seed: int | None = None
) -> Case | Problem:
    """A built-in problem by name, or the one that `file.py:name` is or returns."""
    if target.endswith(".py"):
        raise ValueError(f"say which problem in the file to solve, as in {target}:problem")
    file, colon, name = target.rpartition(":")
    if not colon:
        return suites.by_name(target, dims, transform_seed)
    if dims is not None or transform_seed is not None:
        raise ValueError("--dims and --transform-seed are for SMD problems, not for a file")
    names = _run_file(Path(file))
    if name not in names:
        others = [key for key, value in names.items() if isinstance(value, Case | Problem)]
        hint = f"; it has {', '.join(others)}" if others else ""
        raise ValueError(f"{file} defines no {name!r}{hint}")
    found = names[name]
    if _takes_no_arguments(found):
        found = found()
    if not isinstance(found, Case | Problem):
        raise TypeError(
            f"{target} must be a Problem, a Case or a function of no arguments that returns one,"
            f" not {type(found).__name__}"
        )
    return found


def keep_compiled_programs() -> None:
    """Switch on JAX's disk cache, so that a second run does not compile again."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return  # the user has chosen a place
    with contextlib.suppress(OSError, RuntimeError):  # without a writable home, only slower
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(root or Path.home() / ".cache") / "bleaq_jax"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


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
    add("problem", help="a name from `bleaq-jax list`, or file.py:name")
    add("--dims", nargs=2, type=int, metavar=("N", "M"), help="SMD's size (default: 5 5)")
    add("--transform-seed", type=int, metavar="K", help="shift and rotate SMD1-8")
    add("--seed", type=int, default=0, help="the solver's seed (default: 0)")
    add("--method", choices=METHODS, default="default")
    add("--json", action="store_true", help="print the result as JSON")
    add("--traceback", action="store_true", help="show an error in full")
    limit = solve.add_argument_group("budget").add_argument
    limit("--generations", type=int, metavar="COUNT", help="the most generations to run")
    limit("--evaluations", type=int, metavar="COUNT", help="the most evaluations to spend")
    limit("--seconds", type=float, help="the longest time to run")
    return parser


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


def _solve(args: argparse.Namespace) -> int:
    keep_compiled_programs()
    limits = {name: getattr(args, name) for name in ("generations", "evaluations", "seconds")}
    options: dict[str, Any] = {"seed": args.seed, "progress": sys.stderr.isatty()}
    if any(limit is not None for limit in limits.values()):
        options["budget"] = bq.Budget(**limits)
    with contextlib.redirect_stdout(sys.stderr):  # a model's own prints must not spoil the JSON
        loaded = load(args.problem, args.dims and tuple(args.dims), args.transform_seed)
        case, problem = (loaded, loaded.problem) if isinstance(loaded, Case) else (None, loaded)
        print(f"Compiling and solving {args.problem} ...", file=sys.stderr, flush=True)
        start = time.perf_counter()
        result = jax.block_until_ready(bq.solve(problem, METHODS[args.method](), **options))
        seconds = time.perf_counter() - start

    if args.json:
        run = {"problem": args.problem, "method": args.method, "seed": args.seed}
        print(json.dumps(run | _record(result, case) | {"seconds": seconds}, allow_nan=False))
    else:
        print(result)
        if case is not None:
            error = abs(float(result.upper_value) - case.upper_value)
            print(f"Known optimum: F = {case.upper_value:.10g}, error {error:.1e}")
        print(f"Time: {seconds:.2f} s, compiling included")
    return SUCCESS if result.success else NO_SUCCESS


def _record(result: Any, case: Case | None) -> dict[str, Any]:
    fields = (
        "success verified xu xl upper_value lower_value follower_gap violation"
        " generations evaluations"
    )
    return {
        "status": bq.Status(int(result.status)).name.lower(),
        "message": result.message,
        **{name: _plain(getattr(result, name)) for name in fields.split()},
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


def _run_file(path: Path) -> dict[str, Any]:
    """The names that a Python file defines. Its `__main__` block does not run."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    spec = importlib.util.spec_from_file_location(f"_bleaq_model_{path.stem}", path.resolve())
    if spec is None or spec.loader is None:
        raise ValueError(f"{path} is not a Python file")
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return vars(module)


def _takes_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _one_line(error: Exception, target: str) -> str:
    """The message's first paragraph, with the line of the user's file that led to it."""
    message = " ".join(str(error).strip().split("\n\n")[0].split())
    if not message or type(error) not in (ValueError, TypeError):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    file = target.rpartition(":")[0]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f.lineno for f in frames if file and Path(f.filename) == Path(file).resolve()]
    return f"{file}:{lines[-1]}: {message}" if lines else message
