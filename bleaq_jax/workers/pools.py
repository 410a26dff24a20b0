"""What `workers=` stands for: local processes, or an executor of the user's."""

import queue
import uuid
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager
from numbers import Real
from typing import Any, Protocol

from bleaq_jax.budget import require_number
from bleaq_jax.workers.parcels import Parcel, WorkerDied, deliver
from bleaq_jax.workers.processes import LOOK_EVERY, Processes
from bleaq_jax.workers.remote import Outcome

Workers = int | Executor | None


class Pool(Protocol):
    def submit(self, parcel: Parcel, arguments: tuple[Any, ...], timeout: float | None) -> Future:
        """Have the parcel's function called."""

    def outcome(self, future: Future) -> Outcome:
        """Of a call that has ended. What is raised here is no fault of that call."""

    def drop(self, future: Future) -> None:
        """Give a call up, and end it if that can be done."""

    def close(self) -> None: ...


class Borrowed:
    """The user's executor, which stays open."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def submit(self, parcel: Parcel, arguments: tuple[Any, ...], timeout: float | None) -> Future:
        return self.executor.submit(deliver, parcel, arguments, uuid.uuid4().hex)

    def outcome(self, future: Future) -> Outcome:
        try:
            return future.result()
        except BrokenExecutor as error:
            error.add_note("This executor cannot replace a worker; workers=N and Dask can.")
            raise
        except Exception as error:
            if type(error).__name__ != "KilledWorker":  # Dask's, which need not be installed
                raise
            return None, WorkerDied("the worker's process ended")

    def drop(self, future: Future) -> None:
        future.cancel()

    def close(self) -> None:
        pass


def require_workers(workers: Any, label: str = "workers") -> None:
    if isinstance(workers, Real):
        require_number(label, workers)
    elif workers is not None and not isinstance(workers, Executor):
        hint = "; pass its .get_executor()" if hasattr(workers, "get_executor") else ""
        raise TypeError(
            f"{label} must be a number of processes or a concurrent.futures.Executor, not "
            f"{workers!r}{hint}"
        )


def pool_of(workers: int | Executor) -> Pool:
    return Borrowed(workers) if isinstance(workers, Executor) else Processes(int(workers))


def as_ended(
    workers: int | Executor, calls: Sequence[tuple[Parcel, tuple[Any, ...]]]
) -> Generator[tuple[int, Outcome], None, None]:
    """The number and the outcome of each call. One whose worker dies is tried again, once.

    Close it to give up the rest.
    """
    pool, retried = pool_of(workers), set[int]()
    pending: dict[Future, int] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def submit(number: int) -> None:
        future = pool.submit(*calls[number], None)
        pending[future] = number
        future.add_done_callback(ended.put)

    try:
        for number in range(len(calls)):
            submit(number)
        while pending:
            try:
                future = ended.get(timeout=LOOK_EVERY)  # on Windows, Ctrl-C ends no wait
            except queue.Empty:
                continue
            number, outcome = pending.pop(future), pool.outcome(future)
            if isinstance(outcome[1], WorkerDied) and number not in retried:
                retried.add(number)
                submit(number)
            else:
                yield number, outcome
    finally:
        for future in reversed(pending):  # so that none starts in place of one that is dropped
            pool.drop(future)
        pool.close()


@contextmanager
def cluster_at(address: str) -> Iterator[Executor]:
    """The workers of a Dask scheduler."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('a scheduler needs Dask: pip install "bleaq_jax[dask]"') from None
    with Client(address, set_as_default=False) as client:
        yield client.get_executor()
