"""JAX's settings: those that a call takes along to its workers, and those that it sets aside."""

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from bleaq_jax import internals

Settings = dict[str, object]  # by the name of JAX's context manager
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# These decide what a function computes, and mean the same everywhere.
CARRIED = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"
# These are for finding slips, and forbid what a search does on purpose: it compiles, moves arrays
# between host and device, and tries points that have no value.
UNGUARDED: Settings = {
    "disable_jit": False,
    "no_tracing": False,
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}


class Forked(ValueError):
    def __str__(self) -> str:
        return (
            "JAX cannot run in a fork of a process that has used it, where it would hang. Give "
            'workers a number, or start the processes by multiprocessing.get_context("spawn").'
        )


def carried() -> Settings:
    """As they are in this thread."""
    return {name: getattr(jax.config, "jax_" + name) for name in CARRIED}


def as_variables(settings: Settings) -> dict[str, str]:
    """For the environment of a process that has yet to import JAX."""
    return {f"JAX_{name.upper()}": str(x) for name, x in settings.items() if x is not None}


def applied(settings: Settings) -> ExitStack:
    """Set them in this thread, until the context that is returned ends.

    This travels to workers by value, and imports nothing. One that has no JAX yet gets them from
    its environment, should it come to need them.
    """
    stack, module = ExitStack(), sys.modules.get("jax")
    if module is None:
        os.environ.update(as_variables(settings))
        return stack
    for name, value in unmet(settings).items():
        stack.enter_context(getattr(module, name)(value))
    return stack


def unmet(settings: Settings) -> Settings:
    """Those that do not hold in this thread yet. A guard that was never set allows everything."""
    now = {name: getattr(sys.modules["jax"].config, f"jax_{name}", None) for name in settings}
    return {
        name: value
        for name, value in settings.items()
        if (now[name], value) not in ((value, value), (None, "allow"))
    }


def unguarded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For each way into the package: a public call, a callback, a rule that JAX calls later."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if internals.is_forked():
            raise Forked
        with applied(UNGUARDED) as stack:
            # A mesh would enter the type of every array. Under `jit` it is the caller's to keep.
            if not (jax.sharding.get_abstract_mesh().empty or internals.is_tracing()):
                stack.enter_context(jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())))
            return function(*arguments, **options)

    return call
