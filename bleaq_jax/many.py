"""Many runs of one problem, over seeds and `params`."""

import math
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.budget import Budget, require_number
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.identity import describe
from bleaq_jax.functions.model import Model
from bleaq_jax.internals import is_tracing
from bleaq_jax.leader.books import Limits, limits_of
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.box import flatten
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.result import History, Result, shaped, tidy, with_lower_solve
from bleaq_jax.runtime.devices import (
    Plan,
    Slots,
    gather,
    plan_for,
    require_agreement,
    run_chunk,
    scatter,
    with_params,
)
from bleaq_jax.runtime.engines import state_types
from bleaq_jax.runtime.programs import Program, on_host
from bleaq_jax.runtime.progress import progress_bar
from bleaq_jax.runtime.running import device_account, for_device, runs_on_host
from bleaq_jax.runtime.seeds import many_words
from bleaq_jax.runtime.spreading import Order, Runner, completed, run_alone, spread
from bleaq_jax.runtime.supervised import goes_singly, is_fallible
from bleaq_jax.runtime.transformed import with_points
from bleaq_jax.settings import unguarded
from bleaq_jax.solve import model_for
from bleaq_jax.workers.parcels import WorkerDied
from bleaq_jax.workers.pools import Workers, require_workers

MEMORY = 2**30  # bytes of each device that a chunk may take
IN_TURN = 32  # runs per device in a chunk: enough to even out their lengths
TOGETHER = 1024  # the same under `vmap`
WORKSPACE = 16  # a guess at a run's working memory, in multiples of its state

# Runs as they end, along a first axis, each lot with the number of its first.
Parts = Generator[tuple[int, Result | WorkerDied], None, None]


class Timed(NamedTuple):
    seed: int
    outcome: Result | BaseException
    seconds: float  # without compiling


@unguarded
def solve_many(
    problem: Problem,
    method: Method = BLEAQ(),
    *,
    seeds: Any,
    params: Any = None,
    x0: Any = None,
    budget: Budget | None = None,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    chunk: int | None = None,
    workers: Workers = None,
) -> Result:
    """Solve a problem many times, on every device.

    Each run is that of the same `solve` alone, except that a convex follower stays on the devices.
    Under `jax.distributed`, every process makes the same call and gets the whole result.
    Ctrl-C returns the runs that have ended, with a warning; the others are `STOPPED`, and NaN.

    Args:
        problem: The leader and the follower.
        method: How to search.
        seeds: A count, for the seeds from 0, or a sequence of integers or keys.
        params: Like `problem.params`, with one more axis in front of each array that varies. A
            dictionary may leave out the others.
        x0: A guess at `xu`, for every run.
        budget: Of each run.
        progress: Show a bar.
        devices: Those to use; by default `jax.devices()`. Naming them keeps a convex follower
            on them, where on a CPU `solve` would take it to the host.
        chunk: The most runs that a device holds at once. By default it follows from their size.
        workers: A number of local processes, or a `concurrent.futures.Executor`, to share the runs
            in place of the devices. A run whose worker dies is tried again once.

    Returns:
        A `Result` of NumPy arrays with an axis for seeds, and one before it for `params`.
        Histories are padded to the longest run.
    """
    model = model_for(problem, method)
    if is_tracing():
        raise ValueError("solve_many cannot be used under jit or vmap; use solve there")
    if chunk is not None:
        require_number("chunk", chunk)
    require_workers(workers)
    named, seconds = devices is not None, getattr(budget, "seconds", None)
    singly = goes_singly(model, workers, seconds, named or chunk is not None)
    devices = _checked_devices(devices if named else jax.devices())
    words, limits = many_words(seeds), limits_of(budget)
    x0 = None if x0 is None else flatten(shaped_like(problem.upper, x0, "x0"))
    shape: tuple[int, ...] = (len(words),)
    if params is not None:
        params = _checked_batch(params, problem.params)
        shape = (len(jax.tree.leaves(params)[0]), *shape)
        # The first set stands for all, as their types may differ from the problem's own.
        problem = replace(problem, params=_take(params, 0))
        params = on_host(tuple(jax.tree.leaves(params)))
        model = model_for(problem, method, params)
    runs = _Runs(on_host(model), words, params, x0, limits, math.prod(shape), seconds or math.inf)

    alone = chunk is None and jax.process_count() == 1 and devices == jax.devices()[:1]
    alone &= jax.default_backend() == "cpu"
    if not singly and (named or not alone):
        runs = _with_convexity(method, runs, named or devices[0].platform != "cpu")
    if workers is not None:
        source = _on_workers(problem, method, runs, workers)
    elif singly or (alone and not runs.model.convex) or runs_on_host(method, runs.model):
        source = _one_by_one(problem, method, runs)
    else:
        source = _in_chunks(method, runs, devices, chunk)
    parts = _collected(source, runs.total, progress)
    points = max(part.psi._fit.inputs.shape[1] for part in parts)
    rows = max(part.history.upper_value.shape[1] for part in parts)
    results = jax.tree.map(
        lambda *leaves: np.concatenate(leaves).reshape(shape + leaves[0].shape[1:]),
        *(with_points(_with_history(part, rows), points) for part in parts),
    )
    return shaped(results, problem)


def timed_runs(
    problem: Problem, method: Method, seeds: Sequence[int], limits: Limits
) -> Iterator[Timed]:
    """Run one seed at a time on each local device, and yield every run as soon as it ends.

    What a single run raises is its outcome. What would fail every run is raised.
    """
    model, words = on_host(model_for(problem, method)), many_words(seeds)
    devices = jax.local_devices()
    if len(devices) == 1 or runs_on_host(method, model) or is_fallible(model):
        for seed, row in zip(seeds, words, strict=True):
            try:
                result, seconds = run_alone(method, problem, model, Order(row, None, limits))
            except Exception as error:
                yield Timed(seed, error, math.nan)
            else:
                yield Timed(seed, tidy(result), seconds)
        return

    model = for_device(method, model)
    plan = plan_for(method, model, devices)._replace(together=False)
    list(_wave(plan, model, [], limits))  # compiles, and runs nothing
    waves = [seeds[i : i + len(devices)] for i in range(0, len(seeds), len(devices))]
    while waves:
        left = list(waves.pop(0))
        try:
            with original_exceptions():
                for timed in _wave(plan, model, tuple(left), limits):
                    left.remove(timed.seed)
                    yield timed
        except Exception as error:
            if len(left) == 1:
                yield Timed(left[0], error, math.nan)
            else:  # one run took the others down with it
                waves[:0] = [[seed] for seed in left]


def _collected(source: Parts, total: int, progress: bool) -> list[Result]:
    parts: dict[int, Result] = {}
    lost: dict[int, str] = {}
    interrupted = False
    try:
        with (
            original_exceptions(),
            progress_bar(progress, "Compiling", "runs", total) as bar,
            closing(source),
        ):
            for first, part in source:
                if isinstance(part, WorkerDied):
                    lost[first] = f"the run was tried twice, and {part}"
                    continue
                parts[first] = _with_history(part, int(part.generations.max()))
                if bar is not None:
                    bar.set_description_str("Solving", refresh=False)
                    bar.update(len(part.status))
    except KeyboardInterrupt:
        if not parts or jax.process_count() > 1:
            raise
        interrupted = True
    return completed(parts, lost, total, interrupted)


class _Runs(NamedTuple):
    """Every seed with the first `params`, then every seed with the next, and so on."""

    model: Model
    words: np.ndarray
    params: Any
    x0: Any
    limits: Limits
    total: int
    seconds: float = math.inf

    def slots(self, numbers: Any) -> Slots:
        batch, seed = np.divmod(np.minimum(numbers, self.total - 1), len(self.words))
        return Slots(self.words[seed], _take(self.params, batch), numbers < self.total)

    def order(self, number: int) -> Order:
        slot = self.slots(number)
        return Order(slot.words, self.x0, self.limits, slot.params, self.seconds)


def _with_convexity(method: Method, runs: _Runs, with_qps: bool) -> _Runs:
    """If it holds for all `params`, the follower is solved on the devices."""
    convex = for_device(method, runs.model).convex
    if convex and convex.quadratic and not with_qps:  # the host is faster than a few CPU devices
        return runs
    for batch in range(1, runs.total // len(runs.words)):
        if convex and convex.proved:
            convex = for_device(method, with_params(runs.model, _take(runs.params, batch))).convex
    return runs._replace(model=runs.model._replace(convex=convex))


def _one_by_one(problem: Problem, method: Method, runs: _Runs) -> Parts:
    """On the host or one CPU device there is nothing to share out: `solve`'s programs serve."""
    for number in range(runs.total):
        yield number, _take(run_alone(method, problem, runs.model, runs.order(number))[0], None)


def _on_workers(problem: Problem, method: Method, runs: _Runs, workers: Any) -> Parts:
    runner = Runner(method, problem, runs.params)
    with closing(spread(workers, [(runner, runs.order(i)) for i in range(runs.total)])) as ended:
        for number, outcome, _ in ended:
            if not isinstance(outcome, Result | WorkerDied):
                raise outcome
            yield number, _take(outcome, None) if isinstance(outcome, Result) else outcome


def _run_chunk(plan: Plan, model: Model, *arguments: Any) -> Result:
    devices = list(plan.mesh.devices)
    return Program(run_chunk, plan, model, *arguments, devices=devices)(model, *arguments)


def _in_chunks(method: Method, runs: _Runs, devices: Sequence[Any], chunk: int | None) -> Parts:
    plan = plan_for(method, runs.model, devices)
    width = int(chunk or _width(plan, runs))
    if plan.together:  # an empty slot is not free there; powers of two keep the shapes few
        width = min(width, 1 << (math.ceil(runs.total / len(devices)) - 1).bit_length())
    names = describe(method) + "".join(side.formula.tape.digest for side in runs.model.sides)
    require_agreement(plan, (runs, width, np.frombuffer(names.encode(), np.uint8)))
    # Deal the runs out like cards, so that a part-filled chunk keeps every device busy.
    dealt = np.arange(width * len(devices)).reshape(width, -1).T.ravel()
    for first in range(0, runs.total, dealt.size):
        slots = scatter(plan, runs.slots(first + dealt))
        results = gather(_run_chunk(plan, runs.model, slots, runs.x0, runs.limits))
        results = with_lower_solve(results, device_account(method, runs.model))
        yield first, _take(results, np.argsort(dealt)[: runs.total - first])


def _width(plan: Plan, runs: _Runs) -> int:
    """How many runs fit on a device at once."""
    state = state_types(plan.method, runs.model, runs.words[0], runs.x0, runs.limits)
    each = _bytes(state) * (WORKSPACE if plan.together else 1) + _bytes(_take(runs.params, 0))
    return max(1, min(TOGETHER if plan.together else IN_TURN, MEMORY // each))


def _wave(plan: Plan, model: Model, seeds: Sequence[int], limits: Limits) -> Iterator[Timed]:
    """At most one run on each device, timed by when that device's results are ready."""
    size, account = plan.mesh.size, device_account(plan.method, model)
    words = many_words([*seeds, *[0] * (size - len(seeds))])
    slots = scatter(plan, Slots(words, None, np.arange(size) < len(seeds)))
    start = time.perf_counter()
    results = _run_chunk(plan, model, slots, None, limits)

    def collect(slot: int) -> Timed:
        device = plan.mesh.devices[slot]
        part = jax.tree.map(
            lambda leaf: next(s.data for s in leaf.addressable_shards if s.device == device),
            results,
        )
        jax.block_until_ready(part)
        seconds = time.perf_counter() - start
        result = jax.tree.map(np.asarray, part)[0]
        return Timed(seeds[slot], with_lower_solve(result, account), seconds)

    pool = ThreadPoolExecutor(size)
    try:
        for job in as_completed([pool.submit(collect, slot) for slot in range(len(seeds))]):
            yield job.result()
    finally:
        pool.shutdown(wait=False)  # so that Ctrl-C does not wait for a long run
    jax.block_until_ready(results)


def _with_history(results: Result, rows: int) -> Result:
    """Cut or pad the histories. Most of a history is padding, which many runs cannot afford."""

    def resized(column: np.ndarray) -> np.ndarray:
        new = np.full((len(column), rows), np.nan if column.dtype.kind == "f" else 0, column.dtype)
        new[:, : column.shape[1]] = column[:, :rows]
        return new

    return replace(results, history=History(*map(resized, results.history)))


def _checked_batch(params: Any, like: Any) -> Any:
    """`params` as arrays with one leading axis more than `like`, the problem's own."""
    if like is None:
        raise ValueError("params were given, but the problem has none; give it one set of them")
    structure: Any = jax.tree.structure(like)
    if isinstance(like, dict) and isinstance(params, dict):
        params = like | params
    try:
        leaves = [np.asarray(leaf) for leaf in structure.flatten_up_to(params)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            "params must have the structure of the problem's own, with the batch along the first "
            f"axis of each array that varies. Its own have shapes {jax.tree.map(np.shape, like)}"
        ) from error
    if any(leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise TypeError("params may hold only numbers and arrays")
    pairs = list(zip(leaves, jax.tree.leaves(like), strict=True))
    axes = {
        leaf.shape[0] if leaf.ndim and leaf.shape[1:] == np.shape(old) else 0
        for leaf, old in pairs
        if leaf.shape != np.shape(old)
    }
    if len(axes) != 1 or 0 in axes:
        raise ValueError(
            "params must add one leading axis, of the same positive length, to each array that "
            f"varies. The problem's own have shapes {jax.tree.map(np.shape, like)}, and these "
            f"{structure.unflatten(leaf.shape for leaf in leaves)}"
        )

    def batched(leaf: np.ndarray, old: Any) -> np.ndarray:
        # [1, 2, 3] for a parameter that is a float means floats.
        leaf = leaf.astype(jnp.result_type(old)) if leaf.dtype.kind in "iu" else leaf
        return np.broadcast_to(leaf, (*axes, *np.shape(old)))

    return structure.unflatten(batched(*pair) for pair in pairs)


def _checked_devices(devices: Any) -> list[Any]:
    listed = list(devices) if np.iterable(devices) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices()[:2], not {devices!r}")
    return list(dict.fromkeys(listed))


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
