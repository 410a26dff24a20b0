"""A method as three calls that the host can drive: `begin`, `advance` and `finish`."""

from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.model import Model
from bleaq_jax.methods.bookkeeping import Limits, Method
from bleaq_jax.numerics.arrays import strongly_typed
from bleaq_jax.result import Result
from bleaq_jax.runtime import programs
from bleaq_jax.runtime.programs import Program
from bleaq_jax.runtime.seeds import key_of

ALL_ROUNDS = np.int32(2**31 - 1)


class Pace(Protocol):
    steps: int  # that fit in a slice of time, when the engine last ran


class Engine(Protocol):
    """A state is a pytree of arrays with a field `run`, and a result has flat variables."""

    method: Any
    pace: Pace
    steady: bool  # false with a black box, whose cost can change in any way
    guarded: bool  # whether a guard can abandon a step

    def begin(self, model: Model, words: Any, x0: Any, limits: Limits) -> Any: ...
    def advance(self, model: Model, state: Any, rounds: Any) -> Any: ...
    def finish(self, model: Model, state: Any) -> Result: ...


class Compiled:
    """The three as programs. No option of the host changes what they compute."""

    def __init__(self, method: Method, model: Model, *start: Any) -> None:
        # XLA compiles each while Python traces the next.
        self.begin = Program(begin, method, model, *start)
        self.advance = Program(advance, method, model, self.begin.output_types, ALL_ROUNDS)
        self.finish = Program(finish, method, model, self.begin.output_types)
        for program in (self.advance, self.begin, self.finish):
            program.wait()
        self.method, self.pace, self.steady = method, self.advance.history, not model.calls_python

    @property
    def guarded(self) -> bool:
        return self.advance.parts is not None or not self.steady


def begin(method: Method, model: Any, words: Array, x0: Any, limits: Limits) -> Any:
    """The state before the first step, from the words of a key."""
    return strongly_typed(method.init(model, key_of(words), x0=x0, budget=limits))


def advance(method: Method, model: Any, state: Any, rounds: Any) -> Any:
    """Step until the run is done, or has taken `rounds` steps since it began."""
    return lax.while_loop(
        lambda state: ~state.run.done & (state.run.rounds < rounds),
        lambda state: strongly_typed(method.step(model, state)),
        state,
    )


def finish(method: Method, model: Any, state: Any) -> Result:
    return method.result(model, state)


def whole_run(method: Method, model: Model, words: Any, x0: Any, limits: Limits) -> Result:
    """A run that never returns to the host, for use inside a larger program."""
    state = programs.run(begin, method, model, words, x0, limits)
    state = programs.run(advance, method, model, state, ALL_ROUNDS)
    return programs.run(finish, method, model, state)


def state_types(method: Method, *start: Any) -> Any:
    return jax.eval_shape(partial(begin, method), *start)
