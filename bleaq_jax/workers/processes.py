"""Local processes, from loky, which never forks JAX.

Its executor breaks as a whole when one process dies, and cannot end one call. So each process has
a pipe to itself, and a thread that waits for it: a crash or a hang then costs that call alone.
"""

import contextlib
import math
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle

from bleaq_jax import settings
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
        variables = settings.as_variables(settings.carried())
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # they share the GPU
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


def _kill_tree(process: Any) -> None:
    """loky's way needs psutil or pgrep, and a slim Linux has neither. But it has /proc."""
    if sys.platform != "linux":
        from loky.backend.utils import kill_process_tree

        with contextlib.suppress(AttributeError):  # its last resort is broken
            return kill_process_tree(process)
    parents, tree = {}, [process.pid]
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):  # it has just ended
            state_and_parent = (folder / "stat").read_bytes().rpartition(b")")[2].split()
            parents[int(folder.name)] = int(state_and_parent[1])
    for pid in tree:
        tree += [child for child, parent in parents.items() if parent == pid]
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGKILL)
    process.join()


class _Worker:
    def __init__(self, variables: dict[str, str]) -> None:
        self.variables = variables
        self.process: Any = None
        self.pipe: Any = None
        self.loaded: set[str] = set()

    def call(
        self, parcel: Parcel, arguments: Any, timeout: float | None, unwanted: threading.Event
    ) -> remote.Outcome:
        try:
            self._prepare(parcel, unwanted)
        except WorkerDied:  # while it was starting, through no fault of this call
            self.end()
            self._prepare(parcel, unwanted)
        try:
            return self._ask((parcel.key, arguments), unwanted, timeout or math.inf)
        except (TimeoutError, WorkerDied) as error:
            self.end()
            return None, error.with_traceback(None)

    def end(self) -> None:
        """With all that it has started."""
        process, self.process, self.loaded = self.process, None, set()
        if process is None:
            return
        if process.is_alive():
            _kill_tree(process)
        if sys.platform != "win32":  # the orphans of one that has died are still in its group
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        self.pipe.close()

    def _prepare(self, parcel: Parcel, unwanted: threading.Event) -> None:
        """Starting and importing do not count towards a timeout."""
        if self.process is None or not self.process.is_alive():
            from loky.backend import get_context

            self.end()
            context = get_context("loky")
            self.pipe, theirs = context.Pipe()
            with theirs:
                given = os.getpid(), theirs
                process = context.Process(target=remote.serve, args=given, env=self.variables)
                process.start()
            self.process = process
        if parcel.key not in self.loaded:
            if error := self._ask((parcel.key, parcel.content), unwanted)[1]:
                error.add_note(f"raised as {parcel.name} arrived in a worker")
                raise error
            self.loaded.add(parcel.key)

    def _ask(
        self, request: tuple[str, Any], unwanted: threading.Event, seconds: float = math.inf
    ) -> remote.Outcome:
        message, deadline = cloudpickle.dumps(request), time.monotonic() + seconds
        with contextlib.suppress(EOFError, ConnectionError):
            self.pipe.send_bytes(message)
            while not self.pipe.poll(min(LOOK_EVERY, seconds)):
                if unwanted.is_set():
                    raise CancelledError
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the call took more than its timeout of {seconds:g} s")
                if not self.process.is_alive():  # a child of it holds the pipe open
                    raise EOFError
            return self.pipe.recv()
        while self.process.is_alive() and not unwanted.wait(0.001) and time.monotonic() < deadline:
            pass
        code = self.process.exitcode or 0
        how = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        raise WorkerDied(f"the worker's process ended with {how}")
