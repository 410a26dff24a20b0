"""What a run shows of itself while it goes on."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from bleaq_jax.result import Evaluations, Psi, Result, gap_of

NOTICE = "bleaq_jax: compiling the solver for problems of this shape, once ..."
_erasers: list[Callable[[], Any]] = []


class Generation(NamedTuple):
    """What a `callback` sees after each generation.

    Attributes:
        number: Counts from 1, and goes on from there in a resumed run.
        xu, xl: The best pair so far, shaped like the bounds. As a rule it is not yet checked.
        upper_value, lower_value: The user's own objectives there.
        evaluations: Spent so far.
        psi: The current fit of the follower's response, not yet tested.
        seconds: Since this call of `solve` finished compiling.
    """

    number: int
    xu: Any
    xl: Any
    upper_value: float
    lower_value: float
    evaluations: Evaluations
    psi: Psi
    seconds: float


def generation_of(result: Result, seconds: float) -> Generation:
    xu, xl = jax.tree.map(np.asarray, (result.xu, result.xl))
    values = result.upper_value, result.lower_value
    return Generation(result.generations, xu, xl, *values, result.evaluations, result.psi, seconds)


@contextmanager
def progress_bar(
    wanted: bool, label: str, unit: str, total: int | None, done: int = 0
) -> Iterator[Any]:
    """A tqdm bar for a terminal or a notebook, or None."""
    if not wanted:
        yield None
        return
    with warnings.catch_warnings():  # without ipywidgets it warns, and draws text just as well
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    with tqdm(desc=label, total=total, initial=done, unit=f" {unit}") as bar:
        yield bar


def begin_notice() -> None:
    """Tell someone at a terminal or a notebook why nothing is happening. Logs are spared it."""
    if _erasers:
        return
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        display = sys.modules["IPython"].display.display
        handle = display({"text/plain": NOTICE}, raw=True, display_id=True)
        _erasers.append(lambda: handle.update({"text/plain": ""}, raw=True))
    elif sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{NOTICE}", end="", file=sys.stderr, flush=True)
        blank = f"\r{' ' * len(NOTICE)}\r"
        _erasers.append(lambda: print(blank, end="", file=sys.stderr, flush=True))


def end_notice() -> None:
    while _erasers:
        _erasers.pop()()


def show(bar: Any, result: Result) -> None:
    spent = sum(result.evaluations[:4])
    gap = f", {gap_of(result)}" if np.isfinite(result.optima.bound) else ""
    bar.set_postfix_str(f"F = {result.upper_value:.8g}{gap}, {spent:,} evaluations", refresh=False)
    bar.update(result.generations - bar.n)
