"""A method as three calls that the host can drive: `begin`, `advance` and `finish`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array, lax

from bleaq_jax.follower.choice import account_of
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.leader.books import Knowledge, Limits
from bleaq_jax.leader.host.driver import Hosted
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.arrays import strongly_typed
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.result import Result, with_lower_solve
from bleaq_jax.runtime import environment, programs
from bleaq_jax.runtime.programs import Program
from bleaq_jax.runtime.seeds import key_of

ALL_ROUNDS = np.int32(2**31 - 1)

_limiting = threading.Lock()


class Engine(Protocol):
    """A state is a pytree of arrays with a field `run`, and a result has flat variables."""

    steps: int  # that fitted in a slice of time, when it last ran
    steady: bool  # false with a black box, whose cost can change in any way
    fixed_shapes: bool  # of a state's arrays
    halts: bool  # a step that is late ends early by itself, with what it has found
    check_share: float  # the most of a budget in seconds to keep for the closing check

    @property
    def guarded(self) -> bool:
        """Whether only a guard can abandon a step."""

    def begin(self, words: Any, x0: Any, limits: Limits) -> Any: ...
    def advance(self, state: Any, rounds: Any, halted: Callable[[], Any]) -> Any: ...
    def finish(self, state: Any) -> Result: ...
    def knowledge(self, state: Any) -> Knowledge | None: ...
    def resume(self, fresh: Any, known: Any) -> Any: ...
    def types(self, *start: Any) -> Any: ...


class Compiled:
    """The three as programs. No option of the host changes what they compute."""

    fixed_shapes, halts, check_share = True, False, 0.5

    def __init__(
        self, method: Any, model: Model, *start: Any, spent: Any = 0, account: str = ""
    ) -> None:
        self.spent = spent  # evaluations, before any run begins
        self.account = account  # of the follower; not in a program, which other models share
        self.method, self.model, self.steady = method, model, not model.calls_python
        model.require_plain()
        # XLA compiles each while Python traces the next. The last must round as the search did, to
        # report the very point that was checked, so only the first goes without optimising.
        self.first = Program(begin, method, model, *start, seldom=True)
        staged = type(method) is BLEAQ  # a subclass may have its own step
        self.heeding = programs.heeding(model)
        self.next = Program(advance, method, self.heeding, self.types(), ALL_ROUNDS, staged=staged)
        self.last = Program(finish, method, model, self.types())
        for program in (self.next, self.first, self.last):
            program.wait()

    @property
    def guarded(self) -> bool:
        return self.heeding.ticket is not None or not self.steady

    @property
    def steps(self) -> int:
        return self.next.history.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.next.history.steps = steps

    def types(self, *_: Any) -> Any:
        return self.first.output_types

    def begin(self, words: Any, x0: Any, limits: Limits) -> Any:
        state = self.first(self.model, words, x0, limits)
        if not np.any(self.spent):
            return state
        counts = np.asarray(state.run.meter.counts)
        meter = state.run.meter._replace(counts=(counts + self.spent).astype(counts.dtype))
        return state._replace(run=state.run._replace(meter=meter))

    def advance(self, state: Any, rounds: Any, halted: Any = None) -> Any:
        return self.next(self.heeding, state, rounds)

    def finish(self, state: Any) -> Result:
        return with_lower_solve(self.last(self.model, state), self.account)

    def knowledge(self, state: Any) -> Knowledge | None:
        return (
            self.method.knowledge(jax.device_get(state)) if hasattr(self.method, "resume") else None
        )

    def resume(self, fresh: Any, known: Knowledge) -> Any:
        state = self.method.resume(jax.device_get(fresh), known)
        return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), state, fresh)


class OnHost:
    """The search in NumPy, around small programs for the model's functions."""

    fixed_shapes, halts, guarded, steady, steps = False, True, False, False, 1

    def __init__(self, method: Any, model: Model, limits: Limits, doubt: str) -> None:
        """A `doubt` says why the follower is not to be taken for convex."""
        self.narrow = not environment.settings()[0]
        self.halted: Callable[[], Any] = never
        oracle = Oracle(model, programs.Binder(), EvaluationCounter())
        oracle.counter.limit = int(limits.evaluations)
        with hosting():
            self.search = Hosted(oracle, method.population, lambda: self.halted(), not doubt)
            self.account = account_of(model, doubt, unread=oracle.unread)
        self.resume, self.check_share = self.search.resume, 0.0 if self.search.certified else 0.15

    def types(self, *start: Any) -> Any:
        return self.begin(*start)

    def begin(self, words: Any, x0: Any, limits: Limits) -> Any:
        with hosting():
            return self.search.init(words, x0, limits)

    def advance(self, state: Any, rounds: Any, halted: Callable[[], Any]) -> Any:
        self.halted = halted
        with hosting():
            return self.search.step(state)

    def finish(self, state: Any) -> Result:
        with hosting():
            result = in_users_precision(self.search.result(state), self.narrow)
        result = with_lower_solve(result, self.account)
        return replace(result, xu=jax.device_put(result.xu), xl=jax.device_put(result.xl))

    def knowledge(self, state: Any) -> Knowledge:
        """With what has been spent since that state, too."""
        known = self.search.knowledge(state)
        return known._replace(counts=np.maximum(known.counts, self.search.oracle.counter.counts))


def in_users_precision(result: Result, narrow: bool) -> Result:
    def typed(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(f"{leaf.dtype.kind}4") if narrow and leaf.itemsize == 8 else leaf

    return jax.tree.map(typed, result)


@contextmanager
def hosting() -> Iterator[None]:
    """The matrices are small, and BLAS's threads would only wait for each other and for XLA's."""
    with jax.enable_x64(True), np.errstate(all="ignore"), ExitStack() as stack:
        # A run that overlaps another would take its limit for the process's own, and restore that.
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=1))
        yield


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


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
