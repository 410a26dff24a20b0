"""A user's function or problem on its way to a worker."""

import pickle
import threading
import uuid
from typing import Any

import cloudpickle

from bleaq_jax.workers import remote

KEPT = 8  # functions in a worker that outlasts the call

cloudpickle.register_pickle_by_value(remote)


class WorkerDied(RuntimeError):
    """The process ended during a call."""


class _Unsendable(TypeError):
    pass


class Parcel:
    """It is pickled at most once, and only if it leaves the process. Lambdas and closures may."""

    def __init__(self, item: Any, name: str) -> None:
        self.item, self.name, self.key = item, name, uuid.uuid4().hex
        self._content: bytes | None = None

    @property
    def content(self) -> bytes:
        if self._content is None:
            try:
                self._content = cloudpickle.dumps(self.item)
            except _Unsendable:  # a parcel inside it has said why
                raise
            except Exception as error:  # a user's object can raise anything
                raise _Unsendable(
                    f"{self.name} cannot be sent to another process: {error}. Open files, locks "
                    "and connections inside the function, or use threads as workers."
                ) from error
        return self._content

    def opened(self) -> Any:
        return pickle.loads(self.content) if self.item is None else self.item

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_content": self.content, "item": None}


def deliver(parcel: Parcel, arguments: tuple[Any, ...], _: str) -> remote.Outcome:
    """Call a parcel's function, in a worker of the user's executor.

    The last argument is never the same twice, as Dask would take equal calls for one.
    """
    if parcel.item is not None:
        return remote.attempt(parcel.item, arguments)
    loaded = vars(threading.current_thread()).setdefault("bleaq_jax", {})
    if parcel.key not in loaded:
        if len(loaded) >= KEPT:
            del loaded[next(iter(loaded))]
        remote.load(parcel.key, parcel.content)
    return remote.call(parcel.key, arguments)
