"""Followers whose functions differ only in their numbers and in whose variables they read.

Each is traced apart, to a *form* with *blanks*. Those of one form become one function, which takes
whatever differs between them as data, so that a batch of them is one `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from bleaq_jax import internals
from bleaq_jax.functions.tapes import Printer
from bleaq_jax.numerics.arrays import is_key

BATCHED_ABOVE = 4  # followers of one form; fewer are kept apart, where more can be proved of each
RESHAPES = ("reshape", "broadcast_in_dim", "squeeze")


class Span(NamedTuple):
    """Consecutive entries of the flat `xl`, or of the follower's `own` part of it."""

    start: Any  # a number, or a `Datum`
    shape: tuple[int, ...]
    own: bool = False

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)


class Datum(NamedTuple):
    """Stands for a blank that differs between the members of a batch."""

    place: int


class Traced(NamedTuple):
    """One follower's functions of the flat `xu`, the leaves of `xl` and those of `params`."""

    closed: ClosedJaxpr
    own: range  # its variables, in the flat `xl`
    rows: tuple[int, int]  # its inequalities and equalities
    form: str  # empty if it calls Python, which cannot be compared
    blanks: list[Any]  # each read of `xl`, constant and start of a slice, in the order of use

    @property
    def is_alone(self) -> bool:
        return all(blank.start in self.own for blank in self.blanks if isinstance(blank, Span))


def traced(
    closed: ClosedJaxpr, own: range, rows: tuple[int, int], leaves: Sequence[Span]
) -> Traced:
    jaxpr, printer, blanks = closed.jaxpr, Printer(), list[Any]()
    given = dict(
        zip([*jaxpr.constvars, *jaxpr.invars[1:]], [*closed.consts, *leaves], strict=False)
    )
    numbers = {v: i for i, v in enumerate([jaxpr.invars[0], *jaxpr.invars[1 + len(leaves) :]])}

    def mention(variables: Sequence[Any]) -> None:
        for v in variables:
            kind = v.aval
            if isinstance(v, Literal) or v in given:
                blanks.append(np.asarray(v.val, kind.dtype) if isinstance(v, Literal) else given[v])
                name = "read" if isinstance(blanks[-1], Span) else "constant"
            else:
                name = str(numbers.setdefault(v, len(numbers)))
            printer.text += name, str(kind.shape)
            printer.value(kind.dtype)

    for equation in jaxpr.eqns:
        movable = _is_movable(equation)
        printer.operation(equation.primitive.name, {} if movable else equation.params)
        mention([*equation.invars, *equation.outvars])
        if movable:
            blanks.append(np.array(equation.params["start_indices"], np.int32))
    mention(jaxpr.outvars)
    opaque = printer.custom or printer.callbacks or any(map(is_key, closed.consts))
    return Traced(closed, own, rows, "" if opaque else printer.digest(), blanks)


def batches(followers: Sequence[Traced]) -> list[list[int]]:
    """The places of those that will share a function."""
    forms: dict[Any, list[int]] = {}
    for i, one in enumerate(followers):
        forms.setdefault((one.form or i, len(one.own), one.rows), []).append(i)
    few = [[i] for group in forms.values() if len(group) <= BATCHED_ABOVE for i in group]
    return few + [group for group in forms.values() if len(group) > BATCHED_ABOVE]


def same_numbers(first: Traced, second: Traced) -> bool:
    """Whether two traces of one function agree. What a transformation supplies always does."""
    pairs = zip(first.blanks, second.blanks, strict=False)
    return first.form == second.form and all(
        isinstance(a, Span | jax.core.Tracer) or is_key(a) or _same(a, b) for a, b in pairs
    )


def merged(members: Sequence[Traced], n: int, count: int) -> tuple[Callable[..., Array], list[Any]]:
    """One function for all, and its data with the members along the first axis.

    It takes `xu` and the flat `xl` as one vector; the variables that a member has in place of its
    part of that; and the `count` leaves of `params`, followed by that member's data.
    """
    origins, data = np.array([member.own.start for member in members], np.int32), list[Any]()
    size, jaxpr = len(members[0].own), members[0].closed.jaxpr

    def datum(column: Sequence[Any]) -> Any:
        if all(_same(column[0], other) for other in column[1:]):
            return column[0]
        is_traced = any(isinstance(value, jax.core.Tracer) for value in column)
        data.append((jnp if is_traced else np).stack(column))
        return Datum(len(data) - 1)

    def filled(column: Sequence[Any]) -> Any:
        if not isinstance(first := column[0], Span):
            return datum(column)
        starts = np.array([span.start for span in column], np.int32)
        if first.start in members[0].own and not np.ptp(starts - origins):
            return Span(first.start - members[0].own.start, first.shape, True)
        return first._replace(start=datum(list(starts))) if np.ptp(starts) else first

    origin = datum(list(origins))
    fills = [filled(column) for column in zip(*(m.blanks for m in members), strict=True)]

    def function(shared: Array, own: Array, given: Sequence[Array]) -> Array:
        @cache
        def everyone() -> Array:
            """A member of a batch may find its own variables anywhere."""
            if not isinstance(origin, Datum):
                return shared[n:]
            start = [given[count + origin.place]]
            return lax.dynamic_update_slice(shared[n:], own, start, allow_negative_indices=False)

        @cache
        def read(span: Span) -> Array:
            if isinstance(span.start, Datum):
                start, length = [given[count + span.start.place]], [math.prod(span.shape)]
                return _window(everyone(), start, length).reshape(span.shape)
            if span.own and math.prod(span.shape) == size:
                return own.reshape(span.shape)
            return (own if span.own else everyone())[span.start : span.stop].reshape(span.shape)

        inputs = {jaxpr.invars[0]: shared[:n]}
        inputs |= zip(jaxpr.invars[len(jaxpr.invars) - count :], given, strict=False)
        blanks = (given[count + f.place] if isinstance(f, Datum) else f for f in fills)
        return _replay(jaxpr, inputs, blanks, read)

    return function, data


def _replay(jaxpr: Any, known: dict[Any, Any], blanks: Any, read: Callable[[Span], Array]) -> Array:
    """Spans are read as late as possible, so that `concatenate(xl)` is one operation."""

    def fetch(variables: Sequence[Any]) -> list[Any]:
        return [
            next(blanks) if isinstance(v, Literal) or v not in known else known[v]
            for v in variables
        ]

    def arrays(values: Sequence[Any]) -> list[Any]:
        return [read(value) if isinstance(value, Span) else value for value in values]

    for equation in jaxpr.eqns:
        inputs, params = fetch(equation.invars), equation.params
        if _is_movable(equation):
            start, shape = next(blanks), equation.outvars[0].aval.shape
            if isinstance(start, jax.core.Tracer):
                known[equation.outvars[0]] = _window(arrays(inputs)[0], list(start), shape)
                continue
        if (joined := _joined(equation, inputs)) is not None:
            outputs = [joined]
        else:
            outputs = internals.bind(equation.primitive, arrays(inputs), params)
        known.update(zip(equation.outvars, outputs, strict=True))
    return jnp.asarray(arrays(fetch(jaxpr.outvars))[0])


def _joined(equation: Any, spans: Sequence[Any]) -> Span | None:
    """The result of an operation that only lines up consecutive spans."""
    name, params = equation.primitive.name, equation.params
    if not all(isinstance(span, Span) and not isinstance(span.start, Datum) for span in spans):
        return None
    reshapes = name in RESHAPES and not (name == "reshape" and params["dimensions"])
    stacks = name in ("concatenate", "stack") and not params.get("dimension", params.get("axis"))
    if not (reshapes or stacks):
        return None
    whole = spans[0]._replace(shape=equation.outvars[0].aval.shape)
    in_order = all((a.stop, a.own) == (b.start, b.own) for a, b in pairwise(spans))
    return whole if in_order and whole.stop == spans[-1].stop else None


def _window(array: Array, start: Sequence[Any], shape: Sequence[int]) -> Array:
    return lax.dynamic_slice(array, start, shape, allow_negative_indices=False)


def _is_movable(equation: Any) -> bool:
    """A slice such as `costs[i]`, whose start is a blank."""
    return equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}


def _same(a: Any, b: Any) -> bool:
    if a is b or isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
        return a is b
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()
