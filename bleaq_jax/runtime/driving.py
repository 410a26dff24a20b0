"""The host's loop. It advances a run for a fraction of a second at a time, and attends to the
clock, the checkpoint, the callback and Ctrl-C in between."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from bleaq_jax.functions.black_boxes import guarded, original_exceptions
from bleaq_jax.leader.books import Limits
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, Status, shaped, tidy
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.engines import Engine
from bleaq_jax.runtime.interrupts import GRACE, CtrlC
from bleaq_jax.runtime.programs import Clock
from bleaq_jax.runtime.progress import Generation, generation_of, show

SLICE = 0.1  # seconds that one call of `advance` should take
GROWTH = 64  # the most steps in a call, for each step in the one before
SAVE_EVERY = 1.0  # seconds between checkpoints, unless that would
SAVE_SHARE = 0.05  # take more than this share of the time
OVERTIME = 0.7, 0.07  # seconds, or a share of the budget, by which the closing check may overrun
CHECK_COST = 2.0  # times the first generation, which also searches every follower globally


class _OutOfTime(BaseException):
    """Abandons a step. Not an `Exception`, so that no user's code catches it on the way."""


@dataclass
class Host:
    """One run's surroundings."""

    engine: Engine
    problem: Problem
    seconds: float = math.inf
    bar: Any = None
    callback: Callable[[Generation], Any] | None = None
    file: checkpoints.Checkpoint | None = None
    clock: Clock = field(default_factory=Clock)
    state: Any = None  # the last whole one
    first_step: float | None = None  # its seconds
    deadline: float = math.inf  # of the step under way
    patience: float = math.inf  # when the check must end, once the callback has asked to stop

    @property
    def elapsed(self) -> float:
        return self.clock()

    @property
    def hard_limit(self) -> float:
        return min(self.seconds + max(OVERTIME[0], OVERTIME[1] * self.seconds), self.patience)

    @property
    def search_limit(self) -> float:
        """When the search must end, for the check to end in time."""
        check = min(CHECK_COST * (self.first_step or 0), self.engine.check_share * self.hard_limit)
        return min(self.seconds, self.hard_limit - check)

    def result(self, state: Any) -> Result:
        return tidy(shaped(self.engine.finish(state), self.problem))

    def watch_the_clock(self) -> None:
        if self.elapsed > self.deadline:
            raise _OutOfTime


def begun(host: Host, words: Array, x0: Array | None, limits: Limits) -> tuple[Any, bool]:
    """The first state, and whether there was time for it. Measuring a black box takes long."""
    if host.engine.halts or host.engine.steady:
        return host.engine.begin(words, x0, limits), True
    host.deadline, ctrl_c = host.hard_limit, CtrlC(polled=True)
    try:
        with ctrl_c, guarded(ctrl_c.poll, host.watch_the_clock), original_exceptions():
            state = jax.block_until_ready(host.engine.begin(words, x0, limits))
    except _OutOfTime:
        blank = host.engine.begin(words, x0, replace(limits, evaluations=0 * limits.evaluations))
        return _abandoned(blank, Status.BUDGET_SPENT), False
    finally:
        host.deadline = math.inf
    if ctrl_c.pressed:  # there is no point yet to return
        raise KeyboardInterrupt
    return state, True


def drive(host: Host, state: Any) -> tuple[Any, bool]:
    """Advance to the end of the run. Also returns whether Ctrl-C was pressed."""
    engine, resumable, saved, save_at = host.engine, state, None, 0.0
    timed = host.seconds < math.inf
    steps = engine.steps if engine.steady and not (host.callback or timed) else 1
    stop, ctrl_c, began = False, CtrlC(polled=engine.guarded), 0.0

    def halted() -> Status | None:
        """For an engine that can end a step early by itself."""
        if host.state.run.cut != Status.RUNNING:  # the closing check may overrun a little
            limit = began + OVERTIME[0] if ctrl_c.pressed else host.hard_limit
            return Status.BUDGET_SPENT if host.elapsed >= limit else None
        late = host.elapsed >= host.search_limit
        return Status.STOPPED if ctrl_c.pressed else Status.BUDGET_SPENT if late else None

    try:
        with ctrl_c, guarded(ctrl_c.poll, host.watch_the_clock):
            while not np.asarray(state.run.done):
                if host.file and resumable is not saved and host.elapsed >= save_at:
                    saved, save_at = resumable, _save(host, resumable)
                # Setting up may have taken all the time, and one answer is better than none.
                excused = engine.halts and host.state is None
                if stop or ctrl_c.pressed:
                    state = _cut(state, Status.STOPPED)
                elif host.elapsed >= host.search_limit and not excused:
                    state = _cut(state, Status.BUDGET_SPENT)
                host.state, before, began = state, state.run, host.elapsed
                try:
                    after, steps = _slice(host, state, steps, halted)
                except _OutOfTime:
                    if int(before.cut) == Status.RUNNING:
                        continue
                    return _abandoned(state, Status(int(before.cut))), ctrl_c.pressed
                ctrl_c.require_unbroken()
                state = after
                if host.file and _unbroken(state.run, host):
                    resumable = state
                if _report(host, state, before.generation) and not stop:
                    stop, host.patience = True, host.elapsed + GRACE
    except KeyboardInterrupt:
        state, ctrl_c.pressed = _abandoned(state, Status.STOPPED), True
    finally:
        if host.file and resumable is not saved:
            _save(host, resumable)
    return state, ctrl_c.pressed


def _slice(host: Host, state: Any, steps: int, halted: Any) -> tuple[Any, int]:
    """Take up to `steps` steps, and judge from their pace how many to take next."""
    run, start = state.run, host.elapsed
    if host.file:  # pause at the last generation, from which a larger budget can go on
        steps = min(steps, max(1, int(run.limits.generations) - int(run.generation)))
    searching = int(run.cut) == Status.RUNNING
    early = searching and host.first_step and host.engine.guarded
    host.deadline = host.search_limit if early else host.hard_limit
    try:
        with original_exceptions():
            state = host.engine.advance(state, np.int32(int(run.rounds) + steps), halted)
            taken = int(state.run.rounds) - int(run.rounds)
    finally:
        host.deadline = math.inf
    now = host.elapsed
    host.first_step = host.first_step or now - start
    if host.callback:
        return state, 1
    share = min(SLICE, host.search_limit - now) / max(now - start, 1e-9)
    host.engine.steps = max(1, int(taken * min(share, GROWTH)))
    return state, host.engine.steps


def _report(host: Host, state: Any, previous: Array) -> bool:
    """Show a new generation to the bar and the callback. Returns whether to stop."""
    if (host.bar is None and not host.callback) or int(state.run.generation) == int(previous):
        return False
    result = host.result(state)
    if host.bar is not None:
        show(host.bar, result)
    answer = host.callback(generation_of(result, host.elapsed)) if host.callback else None
    # Only a truth value stops the run, not whatever a logging call happens to return.
    return isinstance(answer, bool | np.bool_ | Array) and bool(answer)


def _cut(state: Any, status: Status) -> Any:
    """Have the method close the run with a check, unless it is doing so already."""
    if int(state.run.cut) != Status.RUNNING:
        return state
    return state._replace(run=state.run._replace(cut=np.array(status, state.run.cut.dtype)))


def _abandoned(state: Any, status: Status) -> Any:
    """With no time for the check, the last whole step is the answer."""
    if np.asarray(state.run.status) != Status.RUNNING:
        return state
    return state._replace(run=state.run._replace(status=np.array(status, state.run.status.dtype)))


def _unbroken(run: Any, host: Host) -> bool:
    """Whether a run with more time and more generations would also pass through this state."""
    if int(run.cut) == Status.RUNNING:
        return True
    # Only a cut for want of evaluations is the run's own.
    early = int(run.generation) < int(run.limits.generations)
    return int(run.cut) == Status.BUDGET_SPENT and early and host.elapsed < host.search_limit


def _save(host: Host, state: Any) -> float:
    """Write the checkpoint, and return when the next one is due."""
    start = host.elapsed
    if host.file:
        checkpoints.save(host.file, host.engine.knowledge(state), state, host.engine.finish(state))
    return host.elapsed + max(SAVE_EVERY, (host.elapsed - start) / SAVE_SHARE)
