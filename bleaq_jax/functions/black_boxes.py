"""Functions that JAX cannot trace: NumPy code and simulators."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax import internals
from bleaq_jax.budget import require_number
from bleaq_jax.functions import supervision
from bleaq_jax.functions.tapes import marked_noisy

REMEMBERED = 2**16  # answers of a black box
NOISE = 1e-6  # of 1 + |value|: a simulator's own iterations may differ by less from call to call
NOT_A_NUMBER = "must return real numbers, not booleans; write `a <= b` or `a == b` as `a - b`"

_role: ContextVar[tuple[str, Any]] = ContextVar("role", default=("", None))
# XLA flattens an exception into text and prints it; these keep the real one for the caller. A box
# runs on one of XLA's threads, so only a mark in that text tells whose call it was.
_watchers: dict[tuple[int, object], dict[str, BaseException]] = {}
_failures = itertools.count()
# Those of each thread that is driving a run. One may raise, to abandon the step under way.
_guards: dict[int, tuple[Callable[[], None], ...]] = {}


def black_box(
    function: Callable[..., Any],
    shape: int | tuple[int, ...] = (),
    *,
    batched: bool = False,
    on_error: str = "raise",
    timeout: float | None = None,
    noisy: bool = False,
) -> Callable[..., Array]:
    """Wrap a NumPy function or a simulator so that a `Level` can use it.

    Args:
        function: Takes `(xu, xl)` or `(xu, xl, params)` as NumPy arrays. It must be
            deterministic unless `noisy`, and may return NaN, or a masked value, where it has none.
        shape: The shape of its result: `()` for an objective, `(k,)` for k constraints.
        batched: If true, every argument, `params` too, has a leading axis of points, and so must
            the result. Batches have a fixed size, so they cost more evaluations in fewer calls.
        on_error: With "skip", a call that raises, kills its process or times out counts as NaN,
            and the result has `failures` and `first_error`. The function then runs in another
            process, even without `workers`.
        timeout: Seconds for one call, after which its process is ended and replaced.
        noisy: Its values are independent samples, and their mean is optimised. For objectives.
    """
    if not callable(function):
        raise TypeError(f"black_box needs a function, not {function!r}")
    _require_policy(batched, on_error, timeout)
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    box = _Box(function, shape, batched, on_error == "skip", timeout, noisy)

    @wraps(function, updated=())
    def traceable(*arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten(arguments)
        result = jax.ShapeDtypeStruct(box.shape, jnp.result_type(float))
        box.answers.clear()  # what the function computes may have changed since the last call
        call = Call(box, structure, jnp.ndim(leaves[0]), result.dtype, *role_of(traceable))
        method = "broadcast_all" if batched else "sequential"
        value = internals.call_python(call, result, list(map(jnp.asarray, leaves)), method)
        return marked_noisy(value) if noisy else value

    return traceable


def _require_policy(batched: bool, on_error: Any, timeout: Any) -> None:
    if on_error not in ("raise", "skip"):
        raise ValueError(f'on_error must be "raise" or "skip", not {on_error!r}')
    if batched and on_error == "skip":
        raise ValueError(
            'on_error="skip" cannot be used with batched=True, where one bad point would cost all '
            "the others. Return NaN for the points that fail."
        )
    if timeout is not None:
        require_number("timeout", timeout, whole=False)


@dataclass(frozen=True, eq=False)
class _Box:
    function: Callable[..., Any]
    shape: tuple[int, ...]
    batched: bool
    skips: bool
    timeout: float | None
    noisy: bool
    answers: dict[int, np.ndarray] = field(default_factory=dict)  # the latest, by their point

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "function")

    @property
    def fallible(self) -> bool:
        return self.skips or self.timeout is not None


@dataclass(frozen=True)
class Call:
    """Equal from one trace to the next, so that a compiled program is found again."""

    box: _Box
    structure: Any
    point_rank: int  # of the first argument, without a batch
    dtype: Any
    label: str  # the level and the function that it is part of
    whole: bool  # it is that function

    def __call__(self, *leaves: Any) -> np.ndarray:
        values = [np.array(leaf) for leaf in leaves]
        batch = values[0].shape[: values[0].ndim - self.point_rank]
        if self.box.batched:
            values = [v.reshape(int(np.prod(batch)), *v.shape[len(batch) :]) for v in values]
        shape = (int(np.prod(batch)),) * self.box.batched + self.box.shape
        return self.each([values], shape)[0].reshape(batch + self.box.shape)

    def each(self, calls: Sequence[list[np.ndarray]], shape: tuple[int, ...]) -> np.ndarray:
        """The answers to calls that may run side by side, each given by its arguments' leaves."""
        answers = np.full((len(calls), *shape), np.nan, self.dtype)
        points = [jax.tree.unflatten(self.structure, values) for values in calls]
        try:
            with closing(supervision.returns(self.box, self.name, points, _attend)) as returns:
                for i, returned in enumerate(returns):
                    if returned is not supervision.SKIPPED:
                        answers[i] = answer = self._checked(_unmasked(returned), shape)
                        if not (self.box.noisy or self.label.endswith("solver")):
                            self._require_repeatable(calls[i], answer)
            return answers
        except BaseException as error:
            mark = f"[black box failure {next(_failures)}]"
            for caught in list(_watchers.values()):
                caught[mark] = error
            kind = RuntimeError if isinstance(error, Exception) else BaseException  # as for Ctrl-C
            raise kind(f"{mark} {type(error).__name__}: {error}") from error

    @property
    def name(self) -> str:
        return f"{self.label}{': ' * bool(self.label)}black box {self.box.name}"

    def _checked(self, returned: Any, shape: tuple[int, ...]) -> np.ndarray:
        found, axes = np.shape(returned), [size for size in np.shape(returned) if size != 1]
        turned = self.box.batched and len(axes) > 1 and shape[0] > 1 and axes[0] != shape[0]
        if returned is None or np.size(returned) != np.prod(shape) or turned:
            hint = "; the points go along the first axis" * self.box.batched
            what = "None" if returned is None else f"shape {found}"
            raise ValueError(f"{self.name} returned {what}, not {shape}{hint}")
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if (
            self.whole
            and self.label.endswith("eq")
            and any(np.asarray(x).dtype == bool for x in parts)
        ):
            raise TypeError(f"{self.name} {NOT_A_NUMBER}")
        values = np.asarray(returned)
        if values.dtype.kind == "c":
            if (values.imag != 0)[~np.isnan(values.real)].any():
                raise TypeError(
                    f"{self.name} must return real numbers, not {returned}; return NaN where it "
                    "has no real value"
                )
            values = values.real
        return values.astype(self.dtype).reshape(shape)

    def _require_repeatable(self, values: list[np.ndarray], answer: np.ndarray) -> None:
        """A search comes back to its best points, so this needs no calls of its own."""
        answers = self.box.answers
        if len(answers) > REMEMBERED:
            answers.clear()
        rows = zip(*values, answer, strict=True) if self.box.batched else [(*values, answer)]
        for *point, new in rows:
            old = answers.setdefault(hash(b"".join(x.tobytes() for x in point)), new.copy())
            if (np.abs(new - old) > NOISE * (1 + np.abs(old))).any():
                raise ValueError(
                    f"{self.name} returned {old} and then {new} at the same point. It must be "
                    "deterministic: give its random numbers a fixed seed inside it. Or pass "
                    "noisy=True to black_box, to optimise its mean."
                )


@dataclass(frozen=True)
class Gathered:
    """A box's calls in the busy lanes of a batch."""

    call: Call
    varies: tuple[bool, ...]  # which leaves have an axis for the lanes

    def __call__(self, busy: Any, *leaves: Any) -> np.ndarray:
        pairs = list(zip(map(np.asarray, leaves), self.varies, strict=True))
        lanes, shape = np.flatnonzero(busy), self.call.box.shape
        calls = [[np.array(x[lane] if varies else x) for x, varies in pairs] for lane in lanes]
        answers = np.full((len(busy), *shape), np.nan, self.call.dtype)
        answers[lanes] = self.call.each(calls, shape)
        return answers


def _attend() -> None:
    # With several threads at work, nothing tells whose call this is.
    if len(threads := {*_guards, *(thread for thread, _ in list(_watchers))}) == 1:
        for guard in _guards.get(threads.pop(), ()):
            guard()


def _unmasked(returned: Any) -> Any:
    """With NaN for what is masked. `np.asarray` would show whatever lies under the mask."""
    if isinstance(returned, list | tuple):
        return [_unmasked(part) for part in returned]
    return np.where(returned.mask, np.nan, returned.data) if np.ma.is_masked(returned) else returned


@contextmanager
def in_role(label: str, function: Any) -> Iterator[None]:
    """Tell the black boxes that are traced now which of a level's functions they belong to."""
    token = _role.set((label, function))
    try:
        yield
    finally:
        _role.reset(token)


def role_of(traceable: Any) -> tuple[str, bool]:
    label, function = _role.get()
    return label, function is traceable


@contextmanager
def guarded(*guards: Callable[[], None]) -> Iterator[None]:
    """Have `guards` called between the evaluations that this thread causes."""
    thread, before = threading.get_ident(), guards_here()
    _guards[thread] = guards
    try:
        yield
    finally:
        _guards.pop(thread)
        if before:
            _guards[thread] = before


def guards_here() -> tuple[Callable[[], None], ...]:
    return _guards.get(threading.get_ident(), ())


@contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise a black box's own exception in place of the runtime error that XLA makes of it."""
    key = threading.get_ident(), object()
    caught = _watchers[key] = {}
    try:
        yield
    except Exception as flattened:
        text = str(flattened)
        for mark, error in list(caught.items()):
            if mark in text:
                raise error from None
        raise
    finally:
        del _watchers[key]
