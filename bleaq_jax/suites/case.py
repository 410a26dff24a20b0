"""A test problem, with what is known about its answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.problem import Problem

Vector = Any  # a one-dimensional NumPy or JAX array
Namespace = Any  # numpy or jax.numpy: each formula is written once, for both


class Published(NamedTuple):
    """BLEAQ's median evaluations over 31 runs in Sinha, Malo and Deb, arXiv:1303.3901."""

    upper: int
    lower: int


@dataclass(frozen=True, eq=False)
class Case:
    """A problem and its optimum, kept apart so that no solver can see the answer.

    Attributes:
        name: Such as `"smd1"`.
        problem: What `solve` takes.
        xu: The leader's variables at an optimum. Some problems have several optima.
        xl: The follower's variables there.
        upper_value: `F` there.
        lower_value: `f` there.
        psi: The follower's optimistic answer to one `xu`, where it has a closed form.
        published: The paper's evaluations, where it ran this problem at this size.
        numpy_problem: The same problem in plain NumPy, for solvers that do not use JAX.
    """

    name: str
    problem: Problem = field(repr=False)
    xu: np.ndarray
    xl: np.ndarray
    upper_value: float
    lower_value: float
    psi: Callable[[Vector], Vector] | None = field(default=None, repr=False)
    published: Published | None = None
    numpy_problem: Problem | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        # Cases are cached, so an edit in place would reach every later caller.
        for name in ("xu", "xl"):
            point = getattr(self, name)
            if isinstance(point, np.ndarray):
                point = point.astype(float)
                point.setflags(write=False)
                object.__setattr__(self, name, point)


def checked_integer(value: Any, label: str, low: int, high: int | None = None) -> int:
    """`value` as an `int`, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{label} must be an integer, not {value!r}")
    number = int(value)
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{label} must be {allowed}, not {number}")
    return number


def square(v: Vector) -> Any:
    """The sum of squares. Unlike a dot product it fuses, and keeps full precision on a GPU."""
    return (v * v).sum()
