"""A public call's workers and skipped calls, as they bear on its arguments and its result."""

import warnings
from contextlib import AbstractContextManager
from typing import Any

import jax

from bleaq_jax.functions.gathering import boxes_in, can_gather
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.supervision import Supervisor, supervising
from bleaq_jax.workers.pools import Workers, require_workers


def boxes_of(model: Model) -> list[Any]:
    return [box for side in model.parts for box in boxes_in(side.formula.tape)]


def is_fallible(model: Model) -> bool:
    """It has a black box with a timeout, or one whose failures are skipped."""
    return any(box.fallible for box in boxes_of(model))


def supervised(model: Model, workers: Workers = None) -> AbstractContextManager[Supervisor]:
    require_workers(workers)
    if workers is not None and not any(can_gather(side.formula.tape) for side in model.parts):
        warnings.warn(
            "workers have nothing to share here. They take the calls of a black_box that is not "
            "batched, and not inside a JAX loop or branch; solve_many gives them whole runs.",
            stacklevel=4,
        )
    return supervising(boxes_of(model), workers)


def goes_singly(model: Model, workers: Workers, seconds: float | None, dealt: bool) -> bool:
    """Whether each run must be a `solve` of its own, and not a part of the devices' program."""
    options = {
        "workers": workers is not None,
        "a budget in seconds": seconds is not None,
        'a black box with on_error="skip" or a timeout': is_fallible(model),
    }
    asked = [name for name, given in options.items() if given]
    if asked and (dealt or jax.process_count() > 1):
        raise ValueError(
            f"{' and '.join(asked)} cannot be used with devices, chunk or jax.distributed, where "
            "the runs are one program"
        )
    return bool(asked)


def require_pure(model: Model, workers: Workers) -> None:
    """For a call under `jit` or `vmap`."""
    boxes = boxes_of(model)
    options = {
        "workers": workers is not None,
        'on_error="skip"': any(box.skips for box in boxes),
        "timeout": any(box.timeout for box in boxes),
    }
    if asked := [name for name, given in options.items() if given]:
        raise ValueError(
            f"{' and '.join(asked)} cannot be used under jit or vmap, where a call is a pure "
            "function. Make the call directly."
        )
