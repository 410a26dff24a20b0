"""A user's function or problem on its way to a worker."""

import threading
import uuid
from typing import Any

import cloudpickle

from bleaq_jax import internals, settings
from bleaq_jax.workers import remote

KEPT = 8  # functions in a worker that outlasts the call

# In a fork these make JAX raise where it would hang. Its error names the one that was met.
NO_JAX: settings.Settings = {"no_tracing": True, "transfer_guard": "disallow_explicit"}
REFUSALS = "'no_tracing' is set", "Disallowed host-to-device transfer"

cloudpickle.register_pickle_by_value(remote)
cloudpickle.register_pickle_by_value(settings)


class WorkerDied(RuntimeError):
    """The process ended during a call."""


class _Unsendable(TypeError):
    pass


class Parcel:
    """It is pickled at most once, and only if it leaves the process. Lambdas and closures may."""

    def __init__(self, item: Any, name: str) -> None:
        self.item, self.name, self.key = item, name, uuid.uuid4().hex
        self._content: bytes | None = None
        self.settings = settings.carried()  # without them, JAX's arrays would arrive rounded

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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_content": self.content, "item": None}


def deliver(parcel: Parcel, arguments: tuple[Any, ...], _: str) -> remote.Outcome:
    """Call a parcel's function, in a worker of the user's executor.

    The last argument is never the same twice, as Dask would take equal calls for one.
    """
    forked = internals.is_forked()
    with settings.applied(parcel.settings | (NO_JAX if forked else {})):
        try:
            outcome = _called(parcel, arguments)
        except Exception as error:
            _require_no_jax(forked, error)
            raise
    _require_no_jax(forked, outcome[1])
    return outcome


def _require_no_jax(forked: bool, error: BaseException | None) -> None:
    """It is no failure of one call, to be skipped or tried again."""
    if isinstance(error, settings.Forked) or (forked and any(x in str(error) for x in REFUSALS)):
        raise settings.Forked from None


def _called(parcel: Parcel, arguments: tuple[Any, ...]) -> remote.Outcome:
    if parcel.item is not None:
        return remote.attempt(parcel.item, arguments)
    loaded = vars(threading.current_thread()).setdefault("bleaq_jax", {})
    if parcel.key not in loaded:
        if len(loaded) >= KEPT:
            del loaded[next(iter(loaded))]
        remote.load(parcel.key, parcel.content)
    return remote.call(parcel.key, arguments)
