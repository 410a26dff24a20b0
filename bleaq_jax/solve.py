"""The loop around `init` and `step`.

A solve is three compiled programs: `begin`, `advance` and `finish`. The host calls `advance` for a
fraction of a second at a time, and attends to everything else in between, so no option changes
what is compiled or what a run computes.
"""

import math
import time
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.budget import Budget
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.identity import calls_host
from bleaq_jax.methods.bleaq.method import BLEAQ
from bleaq_jax.methods.bookkeeping import Limits, Method, limits_of
from bleaq_jax.numerics.arrays import strongly_typed
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.result import Result, Status, tidy
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.compilation import compiled, is_tracing, supported_options
from bleaq_jax.runtime.interrupts import CtrlC
from bleaq_jax.runtime.progress import Generation, generation_of, progress_bar, show
from bleaq_jax.runtime.seeds import is_key, key_of, words_of
from bleaq_jax.storage import PathLike, as_path

ALL_ROUNDS = np.int32(2**31 - 1)
SLICE = 0.1  # seconds that one call of `advance` should take
GROWTH = 64  # the most steps in a call, for each step in the one before
SAVE_EVERY = 1.0  # seconds between checkpoints, unless that would
SAVE_SHARE = 0.05  # take more than this share of the time
WORTH_KEEPING = 1.0  # seconds; Ctrl-C passes through a younger solve, so it can end a loop of them


def solve(
    problem: Problem,
    method: Method = BLEAQ(),
    *,
    seed: Any = 0,
    x0: Any = None,
    budget: Budget | None = None,
    progress: bool = False,
    callback: Callable[[Generation], Any] | None = None,
    checkpoint: PathLike | None = None,
) -> Result:
    """Solve a bilevel problem, and check the answer.

    It works under `jax.jit` and `jax.vmap`, without the options that need the host: a budget in
    seconds, `progress`, `callback` and `checkpoint`.

    Ctrl-C ends the run with a warning and returns the best point so far, with status `STOPPED`.
    It raises `KeyboardInterrupt` as usual while compiling, and in the first second of a solve
    that has none of those options.

    Args:
        problem: The leader and the follower.
        method: How to search.
        seed: An integer or a JAX key; `k` is the same as `jax.random.key(k)`.
        x0: A guess at `xu`, which joins the first population.
        budget: Limits on generations, evaluations and seconds.
        progress: Show a bar, in a terminal or a notebook.
        callback: Called with a `Generation` after each one. It returns True to stop the run.
        checkpoint: A file in which to keep the run's state. If it exists the run goes on from
            there, and ends exactly as an unbroken run would.
    """
    require_solvable(problem, method)
    words, limits = words_of(seed), limits_of(budget)
    x0 = None if x0 is None else shaped_like(problem.upper, x0, "x0")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Generation, not {callback!r}")
    seconds = getattr(budget, "seconds", None)
    options = {
        "a budget in seconds": seconds is not None,
        "progress": bool(progress),
        "callback": callback is not None,
        "checkpoint": checkpoint is not None,
    }
    if is_tracing():
        if asked := [name for name, given in options.items() if given]:
            raise ValueError(
                f"{' and '.join(asked)} cannot be used under jit or vmap, where the run never "
                "returns to the host. Call solve directly, or limit generations or evaluations."
            )
        return whole_run(method, problem, words, x0, limits)

    problem, file = on_host(problem), None
    start = problem, words, x0, limits
    generations = getattr(budget, "generations", None)
    with original_exceptions(), progress_bar(progress, "Compiling", "gen", generations) as bar:
        state = None
        if checkpoint is not None:
            file = checkpoints.checkpoint_of(as_path(checkpoint, "checkpoint"), method, *start)
            if file.path.exists():  # before compiling, so that a wrong file is refused at once
                state = checkpoints.load(file, state_types(method, *start), limits)
        pace = compile_programs(method, *start, timed=seconds is not None)
        if bar is not None:
            bar.set_description_str("Solving", refresh=False)
            bar.reset()
        host = Host(time.perf_counter(), pace, seconds or math.inf, bar, callback, file)
        state = begin(method, *start) if state is None else state
        plain = not any(options.values())
        if plain and pace.steady:  # queued behind `begin`, which saves a wait for the device
            state = advance(method, problem, state, np.int32(pace.steps))
        state, interrupted = drive(method, problem, state, host)
        if interrupted and plain and host.elapsed < WORTH_KEEPING:
            raise KeyboardInterrupt
        result = tidy(finish(method, problem, state))
        if bar is not None:
            show(bar, result)
    if interrupted:
        warnings.warn("solve was interrupted, and returns its best point so far", stacklevel=2)
    return result


@compiled
def begin(method: Method, problem: Problem, words: Array, x0: Any, limits: Limits) -> Any:
    """The state before the first step, from the words of a key."""
    return strongly_typed(method.init(problem, key_of(words), x0=x0, budget=limits))


@compiled
def advance(method: Method, problem: Problem, state: Any, rounds: Array) -> Any:
    """Step until the run is done, or has taken `rounds` steps since it began."""
    return lax.while_loop(
        lambda state: ~state.run.done & (state.run.rounds < rounds),
        lambda state: strongly_typed(method.step(problem, state)),
        state,
    )


@compiled
def finish(method: Method, problem: Problem, state: Any) -> Result:
    return method.result(problem, state)


def whole_run(method: Method, problem: Problem, words: Any, x0: Any, limits: Limits) -> Result:
    """A run that never returns to the host, for use inside a larger program."""
    state = begin(method, problem, words, x0, limits)
    return finish(method, problem, advance(method, problem, state, ALL_ROUNDS))


def require_solvable(problem: Any, method: Any) -> None:
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else ""
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}{hint}")
    require_method(method)


def require_method(method: Any) -> None:
    if isinstance(method, type):
        raise TypeError(f"method must be an instance, such as {method.__name__}(), not the class")
    if not all(callable(getattr(method, name, None)) for name in ("init", "step", "result")):
        raise TypeError(f"method must be a method such as BLEAQ(), not {method!r}")
    if not isinstance(method, Hashable):
        raise TypeError(f"method must be hashable: make {type(method).__name__} a frozen dataclass")


def on_host(tree: Any) -> Any:
    """Drop weak types and ties to a device, each of which JAX would compile for separately."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, Array) and not (leaf.weak_type or leaf.committed):
            return leaf
        return leaf if is_key(leaf) else np.asarray(leaf)

    return jax.tree.map(lambda leaf: leaf if type(leaf) is np.ndarray else plain(leaf), tree)


def state_types(method: Method, *start: Any) -> Any:
    """The shapes of the state that `begin` makes of `start`."""
    return jax.eval_shape(lambda *start: begin(method, *start), *start)


@dataclass
class Pace:
    """How fast a compiled program last ran, so that a short solve needs one call of `advance`."""

    steady: bool  # False with a black box, whose cost can change in any way
    steps: int = 1  # that fit in a slice


def compile_programs(method: Method, *start: Any, timed: bool = False) -> Pace:
    """Compile the three programs for the arguments of `begin`, unless that has been done.

    Before a `timed` run it is worth asking JAX, whose caches may have been cleared since.
    """
    leaves, structure = jax.tree.flatten(start)
    types = tuple((leaf.shape, jnp.result_type(leaf)) for leaf in leaves)
    action: Any = _compile.__wrapped__ if timed else _compile
    return action(method, structure, types, jnp.result_type(float))


@lru_cache(maxsize=256)
def _compile(method: Method, structure: Any, types: tuple, _precision: Any) -> Pace:
    """Fill JAX's caches. XLA compiles the small programs while Python traces the large one."""

    def lowered(program: Any, *arguments: Any) -> Any:
        options = supported_options()
        jitted = jax.jit(program.__wrapped__, static_argnums=0, compiler_options=options)
        return jitted.lower(method, *arguments)

    leaves = [jax.ShapeDtypeStruct(*pair) for pair in types]
    problem, *rest = jax.tree.unflatten(structure, leaves)
    state = state_types(method, problem, *rest)
    with ThreadPoolExecutor(1) as pool:
        jobs = [
            pool.submit(lowered(begin, problem, *rest).compile),
            pool.submit(lowered(finish, problem, state).compile),
        ]
        lowered(advance, problem, state, ALL_ROUNDS).compile()
    for job in jobs:
        job.result()
    return Pace(steady=not any(calls_host(problem)))


class Host(NamedTuple):
    """What the host attends to between calls of `advance`."""

    started: float
    pace: Pace
    seconds: float = math.inf
    bar: Any = None
    callback: Callable[[Generation], Any] | None = None
    file: checkpoints.Checkpoint | None = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started


def drive(method: Method, problem: Problem, state: Any, host: Host) -> tuple[Any, bool]:
    """Advance to the end of the run. Also returns whether Ctrl-C was pressed."""
    resumable, saved, save_at = state, None, 0.0
    steps = host.pace.steps if host.pace.steady and not host.callback else 1
    stop, ctrl_c = False, CtrlC(polled=not host.pace.steady)
    try:
        with original_exceptions(), ctrl_c:
            while not np.asarray(state.run.done):
                if host.file and resumable is not saved and host.elapsed >= save_at:
                    saved, save_at = resumable, _save(method, problem, resumable, host)
                if stop or ctrl_c.pressed:
                    state = _cut(state, Status.STOPPED)
                elif host.elapsed >= host.seconds:
                    state = _cut(state, Status.BUDGET_SPENT)
                before = state.run
                state, steps = _slice(method, problem, state, steps, host)
                if host.file and _unbroken(state.run, host):
                    resumable = state
                stop |= _report(method, problem, state, before.generation, host)
    except KeyboardInterrupt:  # no time for the check: the last whole step is the answer
        ctrl_c.pressed = True
        if not np.asarray(state.run.done) and np.asarray(state.run.status) == Status.RUNNING:
            status = np.array(Status.STOPPED, state.run.status.dtype)
            state = state._replace(run=state.run._replace(status=status))
    finally:
        if host.file and resumable is not saved:
            _save(method, problem, resumable, host)
    return state, ctrl_c.pressed


def _slice(method: Method, problem: Problem, state: Any, steps: int, host: Host) -> tuple[Any, int]:
    """Take up to `steps` steps, and judge from their pace how many to take next."""
    run, start = state.run, host.elapsed
    if host.file:  # pause at the last generation, from which a larger budget can go on
        steps = min(steps, max(1, int(run.limits.generations) - int(run.generation)))
    state = advance(method, problem, state, np.int32(int(run.rounds) + steps))
    state.run.done.block_until_ready()
    if host.callback:
        return state, 1
    now = host.elapsed
    share = min(SLICE, host.seconds - now) / max(now - start, 1e-9)
    taken = int(state.run.rounds) - int(run.rounds)
    host.pace.steps = max(1, int(taken * min(share, GROWTH)))
    return state, host.pace.steps


def _report(method: Method, problem: Problem, state: Any, previous: Array, host: Host) -> bool:
    """Show a new generation to the bar and the callback. Returns whether to stop."""
    if (host.bar is None and not host.callback) or int(state.run.generation) == int(previous):
        return False
    result = tidy(finish(method, problem, state))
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


def _unbroken(run: Any, host: Host) -> bool:
    """Whether a run with more time and more generations would also pass through this state."""
    if int(run.cut) == Status.RUNNING:
        return True
    # Only a cut for want of evaluations is the run's own.
    early = int(run.generation) < int(run.limits.generations)
    return int(run.cut) == Status.BUDGET_SPENT and early and host.elapsed < host.seconds


def _save(method: Method, problem: Problem, state: Any, host: Host) -> float:
    """Write the checkpoint, and return when the next one is due."""
    start = host.elapsed
    if host.file:
        checkpoints.save(host.file, state, finish(method, problem, state))
    return host.elapsed + max(SAVE_EVERY, (host.elapsed - start) / SAVE_SHARE)
