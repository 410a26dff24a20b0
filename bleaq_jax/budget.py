"""Limits on a run."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

DEFAULT_GENERATIONS = 2048


@dataclass(frozen=True)
class Budget:
    """A run stops at whichever limit it meets first, and returns its best checked point.

    Args:
        generations: Of the leader; 2048 if not given.
        evaluations: A cap on the sum of function and derivative evaluations at both levels,
            the check included. It is never exceeded.
        seconds: Of wall-clock time after compiling. The closing check runs after it.
    """

    generations: int | None = None
    evaluations: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                require_number(f"budget: {name}", value, whole=name != "seconds")


def require_number(label: str, value: Any, *, whole: bool = True, least: float = 1) -> None:
    """Refuse anything but a whole number of at least `least`, or else a positive number."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{label} must be a Python number, not a traced value")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{label} must be a number, not {value!r}")
    number = float(value)
    if whole and not (np.isfinite(number) and number == int(number) and number >= least):
        raise ValueError(f"{label} must be a whole number of at least {least}, not {value}")
    if not whole and not number > 0:
        raise ValueError(f"{label} must be positive, not {value}")
