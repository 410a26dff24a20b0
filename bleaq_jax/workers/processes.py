"""Local processes, from loky, which never forks JAX.

An executor breaks as a whole when one of its processes dies. So each process has an executor to
itself, and a thread that waits for it: a crash or a hang then costs one call.
"""

import contextlib
import math
import multiprocessing
import os
import queue
import re
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from bleaq_jax.workers import remote
from bleaq_jax.workers.parcels import Parcel, WorkerDied

LOOK_EVERY = 0.05  # seconds of waiting, after which a call may have become unwanted


def can_start() -> bool:
    return not multiprocessing.current_process().daemon


class Processes:
    """Up to `count` of them. Each starts when it is first needed, and again after it has ended."""

    def __init__(self, count: int) -> None:
        if not can_start():
            raise ValueError(
                "workers and timeout need a process of their own, which a daemon cannot start. "
                "For Dask's workers, set distributed.worker.daemon to False."
            )
        variables = {
            "JAX_ENABLE_X64": str(int(jax.dtypes.canonicalize_dtype(float).itemsize == 8)),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # they share the GPU
            "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # loky would take compiling for a leak
        }
        self.workers = [_Worker(variables) for _ in range(count)]
        self.idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self.workers:
            self.idle.put(worker)
        self.threads = ThreadPoolExecutor(count, "bleaq_jax_worker")
        self.unwanted: dict[Future, threading.Event] = {}

    def submit(self, parcel: Parcel, arguments: tuple[Any, ...], timeout: float | None) -> Future:
        _ = parcel.content  # so that it fails here, and not in every thread
        unwanted = threading.Event()
        future = self.threads.submit(self._call, parcel, arguments, timeout, unwanted)
        self.unwanted[future] = unwanted
        future.add_done_callback(self.unwanted.pop)
        return future

    def outcome(self, future: Future) -> remote.Outcome:
        return future.result()

    def drop(self, future: Future) -> None:
        if not future.cancel() and (unwanted := self.unwanted.get(future)):
            unwanted.set()

    def close(self) -> None:
        self.threads.shutdown(wait=False, cancel_futures=True)
        for future in list(self.unwanted):
            self.drop(future)
        try:
            self.threads.shutdown()
        finally:
            for worker in self.workers:
                worker.end()

    def _call(self, *call: Any) -> remote.Outcome:
        worker = self.idle.get()
        try:
            return worker.call(*call)
        except BaseException:
            worker.end()
            raise
        finally:
            self.idle.put(worker)


class _Worker:
    def __init__(self, variables: dict[str, str]) -> None:
        self.variables = variables
        self.executor: Any = None
        self.group: int | None = None
        self.loaded: set[str] = set()

    def call(
        self, parcel: Parcel, arguments: Any, timeout: float | None, unwanted: threading.Event
    ) -> remote.Outcome:
        try:
            future = self._begin(parcel, arguments, unwanted)
        except BrokenExecutor:  # it died while it was idle or starting, through no fault of this
            self.end()
            future = self._begin(parcel, arguments, unwanted)
        failure: Exception
        try:
            return _awaited(future, unwanted, timeout or math.inf)
        except TimeoutError:
            failure = TimeoutError(f"the call took more than its timeout of {timeout:g} s")
        except BrokenExecutor as error:
            code = re.search(r"exit codes of the workers are \{(.+)\}", str(error))
            failure = WorkerDied(f"the worker's process ended{f' with {code[1]}' if code else ''}")
        self.end()
        return None, failure

    def end(self) -> None:
        """With all that it has started."""
        executor, group = self.executor, self.group
        self.executor, self.group, self.loaded = None, None, set()
        if executor is not None:
            executor.shutdown(kill_workers=True)
        if group is not None and sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):  # nothing is left
                os.killpg(group, signal.SIGKILL)

    def _begin(self, parcel: Parcel, arguments: Any, unwanted: threading.Event) -> Future:
        """Starting and importing come first, so that they do not count towards a timeout."""
        if self.executor is None:
            from loky import ProcessPoolExecutor

            self.executor = ProcessPoolExecutor(1, env=self.variables)
            self.group = _awaited(self.executor.submit(remote.begin, os.getpid()), unwanted)
        if parcel.key not in self.loaded:
            _awaited(self.executor.submit(remote.load, parcel.key, parcel.content), unwanted)
            self.loaded.add(parcel.key)
        return self.executor.submit(remote.call, parcel.key, arguments)


def _awaited(future: Future, unwanted: threading.Event, seconds: float = math.inf) -> Any:
    deadline = time.monotonic() + seconds
    while not wait([future], min(LOOK_EVERY, seconds)).done:
        if unwanted.is_set():
            raise CancelledError
        if time.monotonic() > deadline:
            raise TimeoutError
    return future.result()
