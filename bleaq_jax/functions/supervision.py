"""Where the calls of black boxes run, and what becomes of those that fail.

A compiled program knows only its boxes. So that other workers compile nothing, the public call
under way is found from the box.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from bleaq_jax import settings
from bleaq_jax.workers import copies, processes, remote
from bleaq_jax.workers.parcels import Parcel
from bleaq_jax.workers.pools import Pool, Workers, pool_of

SKIPPED = object()  # in place of what a call would have returned
BUNDLE = 0.1  # seconds of calls in one message, at most
TRIALS = 3  # points at which the copies of a noisy box are compared, until one of them tells

_supervisors: list["Supervisor"] = []
_turns = threading.Condition()


class Supervisor:
    """One public call's workers and failures."""

    def __init__(self, boxes: Sequence[Any], workers: Workers) -> None:
        self.boxes, self.thread = frozenset(boxes), threading.get_ident()
        self.failures, self.first_error = 0, ""
        self.settings = settings.carried()  # which XLA's threads and the workers do not see
        self.parcels = {
            box: Parcel(partial(remote.under, box.function), f"black box {box.name}")
            for box in boxes
        }
        if isinstance(workers, Executor) and any(box.timeout for box in boxes):
            raise ValueError(
                f"timeout cannot be used with a {type(workers).__name__} as workers, which cannot "
                "end a call. Give a number of processes, or time the call out inside the function."
            )
        # Without workers, one process stands between the caller and a crash or a hang.
        self.apart = {box for box in boxes if workers is not None or self._is_isolated(box)}
        self.pool: Pool | None = pool_of(workers or 1) if self.apart else None
        self.exclusive = workers is not None or any(box.fallible for box in boxes)
        copied = () if isinstance(workers, ThreadPoolExecutor) else self.apart
        self.workers, self.trials = workers, {box: TRIALS for box in copied if box.noisy}
        # Where any failure ends the run, one message to a local process may hold several calls.
        self.bundled = {
            box: Parcel(partial(remote.each, parcel.item), parcel.name)
            for box, parcel in self.parcels.items()
            if isinstance(workers, int) and not (box.fallible or box.noisy)
        }
        self.pace: dict[Any, float] = {}  # seconds from one answer to the next, in the last batch

    def returns(
        self, box: Any, name: str, points: Sequence[tuple[Any, ...]], attend: Callable[[], None]
    ) -> Iterator[Any]:
        """What a box returns at each point, in order. `attend` may raise, to give up the rest."""
        pool, around = self.pool if box in self.apart else None, self.settings | _precision(points)
        points = [(around, *point) for point in points]
        if pool is None:
            for point in points:
                attend()
                yield self._settled(box, name, remote.attempt(self.parcels[box].item, point))
            return
        attend()
        parcel, began = self.parcels[box], time.monotonic()
        if box in self.bundled:
            parcel, size = self.bundled[box], self._bundle_size(box, len(points))
            jobs = [tuple(points[i : i + size]) for i in range(0, len(points), size)]
        else:
            jobs = list(points)
        futures = [pool.submit(parcel, job, box.timeout) for job in jobs]
        untried = bool(self.trials.get(box))
        try:
            for point, future in zip(jobs, futures, strict=True):
                while not (future.done() or wait([future], processes.LOOK_EVERY).done):
                    attend()
                    if self.pool is None:
                        raise CancelledError
                returned = self._settled(box, name, pool.outcome(future))
                if untried and returned is not SKIPPED:
                    untried = False
                    self._require_independent(box, name, point, attend)
                yield from returned if box in self.bundled else [returned]
                attend()
            self.pace[box] = (time.monotonic() - began) / max(len(points), 1)
        finally:
            for future in reversed(futures):
                pool.drop(future)

    def include(self, failures: int, first_error: str) -> None:
        """Count those of the run's earlier part too."""
        self.failures, self.first_error = self.failures + failures, first_error or self.first_error

    def close(self) -> None:
        if self.pool is not None:
            self.pool.close()
        self.pool = None

    def _bundle_size(self, box: Any, count: int) -> int:
        """An even share of short calls. Long ones go singly, as their times may differ."""
        workers: Any = self.workers
        most = BUNDLE / (workers * self.pace.get(box, math.inf) or BUNDLE)
        rounds = math.ceil(count / workers / max(most, 1))
        return max(math.ceil(count / workers / max(rounds, 1)), 1)

    def _settled(self, box: Any, name: str, outcome: remote.Outcome) -> Any:
        returned, error = outcome
        if error is None:
            return returned
        if not box.skips:
            if box in self.apart:
                error.add_note(f'raised in {name}; with on_error="skip" it would count as NaN')
            raise error
        self.failures += 1
        text = " ".join(f"{name}: {type(error).__name__}: {error}".split())
        self.first_error = self.first_error or text.removesuffix(":")
        return SKIPPED

    def _require_independent(
        self, box: Any, name: str, point: tuple[Any, ...], attend: Callable[[], None]
    ) -> None:
        """Samples that come twice would make every standard error too small."""
        alike = copies.repeat_each_other(
            self.parcels[box], point, self.workers, box.timeout, attend
        )
        if alike:
            raise ValueError(
                f"{name} has noisy=True, but draws the same numbers in every process that it is "
                'copied to, as it is with workers, on_error="skip" or a timeout. Make an unseeded '
                "generator inside each call, with np.random.default_rng()."
            )
        self.trials[box] = self.trials[box] - 1 if alike is None else 0

    def _is_isolated(self, box: Any) -> bool:
        if box.timeout or not box.skips:
            return bool(box.timeout)
        try:
            return processes.can_start() and bool(self.parcels[box].content)
        except TypeError:
            warnings.warn(
                f"black box {box.name} cannot be sent to another process, so its exceptions are "
                "skipped but a crash would end this one",
                stacklevel=1,
            )
            return False

    def _excludes(self, other: "Supervisor") -> bool:
        """Nothing would tell whose call it is, so they take turns."""
        shared = other.thread != self.thread and self.boxes & other.boxes
        return bool(shared) and (self.exclusive or other.exclusive)


@contextmanager
def supervising(boxes: Sequence[Any], workers: Workers = None) -> Iterator[Supervisor]:
    """No process that it starts outlives it."""
    supervisor = Supervisor(boxes, workers)
    with _turns:
        _turns.wait_for(lambda: not any(map(supervisor._excludes, _supervisors)))
        _supervisors.append(supervisor)
    try:
        yield supervisor
    finally:
        try:
            supervisor.close()
        finally:
            with _turns:
                _supervisors.remove(supervisor)
                _turns.notify_all()


def _precision(points: Sequence[tuple[Any, ...]]) -> settings.Settings:
    """The host works in float64 whatever JAX is set to, and a box must keep what it is given."""
    types = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(points[:1]))
    return {"enable_x64": True} if np.float64 in types else {}


def returns(
    box: Any, name: str, points: Sequence[tuple[Any, ...]], attend: Callable[[], None]
) -> Generator[Any, None, None]:
    """As `Supervisor.returns`. Outside a call that has a result, a warning shows a failure."""
    for supervisor in _supervisors[::-1]:
        if box in supervisor.boxes:
            yield from supervisor.returns(box, name, points, attend)
            return
    with settings.applied(_precision(points)):
        supervisor = Supervisor([box], None)
    try:
        yield from supervisor.returns(box, name, points, attend)
    finally:
        supervisor.close()
        warn_of_failures(supervisor)


def warn_of_failures(supervisor: Supervisor) -> None:
    if supervisor.failures:
        warnings.warn(
            f"{supervisor.failures:,} of the calls failed and count as NaN; the first was in "
            f"{supervisor.first_error}",
            stacklevel=4,
        )
