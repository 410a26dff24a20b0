"""Problems and methods by name, as command lines and studies give them."""

import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from bleaq_jax import suites
from bleaq_jax.formats.instance import is_instance, read_mps
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.method import BLEAQ
from bleaq_jax.paper.methods import Nested
from bleaq_jax.problem import Problem
from bleaq_jax.suites import Case

METHODS: dict[str, Callable[[], Method]] = {
    "default": BLEAQ,
    "derivative-free": lambda: BLEAQ(derivatives=False),
    "paper": BLEAQ.paper,
    "nested": Nested,
}


def load(
    target: str, dims: tuple[int, int] | None = None, transform_seed: int | None = None
) -> Case | Problem:
    """A built-in problem by name, an MPS file's, or the one that `file.py:name` is or returns."""
    if target.endswith(".py"):
        raise ValueError(f"say which problem in the file to solve, as in {target}:problem")
    file, colon, name = target.rpartition(":")
    if not (colon or is_instance(target)):
        return suites.by_name(target, dims, transform_seed)
    if dims is not None or transform_seed is not None:
        raise ValueError("--dims and --transform-seed are for SMD problems, not for a file")
    if is_instance(target):
        return read_mps(target)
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


def one_line(error: BaseException, target: str) -> str:
    """The message's first paragraph, with the line of the user's file that led to it."""
    message = " ".join(str(error).strip().split("\n\n")[0].split())
    if not message or type(error) not in (ValueError, TypeError, FileNotFoundError):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    file = target.rpartition(":")[0]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f.lineno for f in frames if file and Path(f.filename) == Path(file).resolve()]
    return f"{file}:{lines[-1]}: {message}" if lines else message


def _run_file(path: Path) -> dict[str, Any]:
    """The names that a Python file defines. Its `__main__` block does not run."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    spec = importlib.util.spec_from_file_location(f"_bleaq_model_{path.stem}", path.resolve())
    if spec is None or spec.loader is None:
        raise ValueError(f"{path} is not a Python file")
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    cloudpickle.register_pickle_by_value(module)  # as no worker could import it
    spec.loader.exec_module(module)
    return vars(module)


def _takes_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
