"""What runs inside a worker.

These functions travel by value and use only what does too, so that a process which only runs a
simulator never imports JAX, and is quick to replace.
"""

import contextlib
import copy
import importlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle

from bleaq_jax.settings import Settings, applied

WATCH_EVERY = 0.2  # seconds between two looks at the parent

Outcome = tuple[Any, BaseException | None]  # what a call returned, or else what it raised


def serve(parent: int, pipe: Any) -> None:
    """Answer each request with an outcome: it has a key, and a pickled function or arguments."""
    _follow(parent)
    importlib.import_module("numpy")  # now, and not within the first call's timeout
    with contextlib.suppress(EOFError, ConnectionError):  # the parent has gone
        while True:
            key, given = pipe.recv()
            outcome = attempt(load, (key, given)) if isinstance(given, bytes) else call(key, given)
            try:
                message = cloudpickle.dumps(outcome)
            except Exception as error:  # what a function returns may be anything
                message = cloudpickle.dumps((None, _portable(error)))
            pipe.send_bytes(message)
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)


def _follow(parent: int) -> None:
    """Lead a process group that ends with the parent, however that ends.

    The group holds whatever a simulator starts, and keeps a terminal's Ctrl-C for the parent.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_EVERY)
        os.killpg(0, signal.SIGKILL)

    if sys.platform != "win32":
        os.setsid()
        threading.Thread(target=watch, daemon=True).start()


def load(key: str, content: bytes) -> None:
    """Keep a pickled function for the calls of this thread."""
    # A function that travels by value has no globals that last.
    vars(threading.current_thread()).setdefault("bleaq_jax", {})[key] = pickle.loads(content)


def call(key: str, arguments: tuple[Any, ...]) -> Outcome:
    """Call a function that was loaded."""
    try:
        return vars(threading.current_thread())["bleaq_jax"][key](*arguments), None
    except (Exception, SystemExit) as error:
        return None, _portable(error)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):  # a worker ends without warning
            stream.flush()


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
    try:
        return function(*arguments), None
    except (Exception, SystemExit) as error:
        return None, error


def under(function: Callable[..., Any], settings: Settings, *arguments: Any) -> Any:
    with applied(settings):
        return function(*arguments)


def each(function: Callable[..., Any], *points: tuple[Any, ...]) -> list[Any]:
    """Copies, as a simulator may write every answer into one array."""
    return [copy.deepcopy(function(*point)) for point in points]


def repeated(function: Callable[..., Any], count: int, *arguments: Any) -> list[Any]:
    """What so many calls return; None for those that raise."""
    return [attempt(function, arguments)[0] for _ in range(count)]


def _portable(error: BaseException) -> BaseException:
    """An exception that arrives whole, with its traceback as a note."""
    frames = "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip()
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:  # such as a class whose arguments are not its `args`
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"raised in a worker:\n{frames}")
    return error
