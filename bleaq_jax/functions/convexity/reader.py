"""A tape, step by step, as terms."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.functions.convexity import arrays, elementwise, linear
from bleaq_jax.functions.convexity.arrays import is_float, rising
from bleaq_jax.functions.convexity.intervals import (
    UNKNOWN,
    WHOLE,
    ZERO,
    Interval,
    constant,
    hull,
    hull_along,
    is_traced,
    maybe,
    where,
    xp,
)
from bleaq_jax.functions.convexity.quadratics import settle
from bleaq_jax.functions.convexity.terms import Term, given, made, opaque
from bleaq_jax.functions.rules import jaxs_own
from bleaq_jax.functions.tapes import CHECKPOINTS, CUSTOM_RULES, Body, Step, Tape

UNROLLED = 300  # steps, over all of a loop's rounds. A longer loop is read by an invariant
INDEXED = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add")
INDEXED += ("scatter_add",)
LOGIC = {"and": "min", "or": "max", "reduce_and": "reduce_min", "reduce_or": "reduce_max"}


class Reader:
    """Equal steps on equal inputs give the very same term, which is how patterns are matched."""

    def __init__(self, tape: Tape, traces: bool) -> None:
        self.tape, self.traces = tape, traces
        self.slots: dict[int, Term] = {}
        self.known: dict[Any, Any] = {}
        self.kinks: Sequence[Step] = ()  # that get variables of their own
        self.gaps: list[Any] = []  # whether the rows that this adds are convex

    def data(self, low: Any, high: Any) -> Term:
        """Between two arrays. Unless the reader `traces`, a traced one is unknown."""
        ends = [self._end(low, -np.inf), self._end(high, np.inf)]
        if is_traced(ends):
            return given(Interval(ends[0], None if low is high else ends[1]))
        if not np.array_equal(*ends, equal_nan=True):
            found = given(Interval(*np.broadcast_arrays(*ends)))
            found.doubt = np.inf if low is high else found.doubt  # it might be NaN
            return found
        key = ends[0].shape, ends[0].tobytes()
        return self.known.get(key) or self.known.setdefault(key, given(Interval(ends[0])))

    def _end(self, array: Any, unknown: float) -> Any:
        if not is_float(array if hasattr(array, "dtype") else np.asarray(array), "fiub"):
            return np.full(np.shape(array), unknown)
        if not is_traced(array):
            return np.asarray(array, float)
        return (
            jax.lax.stop_gradient(array).astype(float)
            if self.traces
            else np.full(array.shape, unknown)
        )

    def body(self, body: Body, arguments: Sequence[Term]) -> list[Term]:
        self.slots.update(zip(body.inputs, arguments, strict=True))
        for step in body.steps:
            inputs = self._fetch(step.inputs)
            if any(step is kink for kink in self.kinks):
                found = [self._lifted(step, inputs)]
            elif (key := _key(step, inputs)) in self.known:
                found = self.known[key]
            else:
                found = self.known[key] = self._step(step, inputs)
            self.slots.update(zip(step.outputs, found, strict=True))
        return self._fetch(body.outputs)

    def _fetch(self, inputs: Sequence[Any]) -> list[Term]:
        return [self.slots[i] if isinstance(i, int) else self.data(i.val, i.val) for i in inputs]

    def _lifted(self, step: Step, inputs: list[Term]) -> Term:
        (true,) = self._step(step, inputs)
        name = step.primitive.name.removeprefix("reduce_")
        side = {"abs": "affine", "max": "convex", "min": "concave"}.get(name, "affine")
        self.gaps += [xp.all(getattr(term, side)) for term in inputs]
        ends = (WHOLE.lo, true.value.hi) if name == "min" else (true.value.lo, WHOLE.hi)
        value = Interval(*(xp.broadcast_to(end, true.shape) for end in ends))
        return true if true.fixed else Term("slack", true.shape, value, ZERO, False, true.doubt)

    def _step(self, step: Step, inputs: list[Term]) -> list[Term]:
        name, results = step.primitive.name, [self.tape.types[i] for i in step.outputs]
        kinds = [self.tape.types[i] if isinstance(i, int) else i.aval for i in step.inputs]
        if name in CHECKPOINTS:
            return self.body(step.bodies[0], inputs)
        if name == "scan":
            return self._scan(step, inputs)
        if name == "cond":
            outcomes = zip(*(self.body(body, inputs[1:]) for body in step.bodies), strict=True)
            return [elementwise.select(inputs[0], *cases) for cases in outcomes]
        if name in ("split", "unstack"):
            return [rising(name, inputs, **step.params, output=i) for i in range(len(results))]
        varying = [kind for kind, term in zip(kinds, inputs, strict=True) if not term.fixed]
        digits = [jnp.finfo(k.dtype).bits if is_float(k, "fc") else 0 for k in (*varying, *results)]
        # To round a variable to fewer digits makes a staircase.
        keeps_digits = min(digits[len(varying) :], default=0) >= max(digits, default=0)
        if len(results) == 1 and all(is_float(kind, "fiub") for kind in (*kinds, *results)):
            found = _rule(name, step.params, inputs, kinds, results[0])
            if found is not None and (keeps_digits or not is_float(results[0])):
                return [_stored(found, results[0], inputs)]
        affine = (
            bool(varying) and keeps_digits and all(digits) and all(t.bend is ZERO for t in inputs)
        )
        bend = ZERO if affine and arrays.is_transposable(step, inputs, kinds) else UNKNOWN
        if name in CUSTOM_RULES:
            name = (name == "custom_jvp_call" and jaxs_own(step.params)) or "custom rule"
        return [opaque(name, inputs, kind.shape, bend) for kind in results]

    def _scan(self, step: Step, inputs: list[Term]) -> list[Term]:
        (body,), length = step.bodies, step.params["length"]
        fixed, carried = step.params["num_consts"], step.params["num_carry"]
        shared, carry, rows = (
            inputs[:fixed],
            inputs[fixed : fixed + carried],
            inputs[fixed + carried :],
        )
        if 0 < length * _cost(body) <= UNROLLED:
            order, stacked = range(length)[:: -1 if step.params["reverse"] else 1], {}
            for i in order:
                row = [rising("unstack", [term], axis=0, output=i) for term in rows]
                found = self.body(body, [*shared, *carry, *row])
                carry, stacked[i] = found[:carried], found[carried:]
            columns = zip(*(stacked[i] for i in range(length)), strict=True)
            return [*carry, *(rising("stack", column, axis=0) for column in columns)]
        row = [
            _summary(
                [t], t.shape[1:], *(hull_along(p.spread(t.shape), 0) for p in (t.value, t.bend))
            )
            for t in rows
        ]
        carry = [_summary([t], t.shape, t.value, settle(t).bend) for t in carry]
        for _ in range(4 + carried):
            found = self.body(body, [*shared, *carry, *row])
            pairs = list(zip(carry, found, strict=False))
            grew = reduce(xp.logical_or, [_grew(*pair) for pair in pairs], np.False_)
            if not maybe(grew):
                break
            carry = [_widened(*pair) for pair in pairs]
        last, shapes = [*carry, *found[carried:]], [self.tape.types[i].shape for i in step.outputs]
        return [
            _summary(
                [t, *inputs * maybe(grew)],
                shape,
                where(grew, WHOLE, t.value),
                where(grew, UNKNOWN, settle(t).bend),
            )
            for t, shape in zip(last, shapes, strict=True)
        ]


def _key(step: Step, inputs: list[Term]) -> Any:
    key = step.primitive, *inputs, *step.params.items()
    try:
        return object() if step.bodies else (hash(key), key)
    except TypeError:
        return object()


def _cost(body: Body) -> int:
    inner = (s.params.get("length", 1) * _cost(b) for s in body.steps for b in s.bodies)
    return 1 + len(body.steps) + sum(inner)


def _summary(
    terms: Sequence[Term], shape: tuple[int, ...], value: Interval, bend: Interval
) -> Term:
    """Stands for a term in any round of a loop."""
    found = made("loop", terms, Interval(value.lo, value.hi + 0.0), bend, shape=shape)
    found.doubt = np.float64(np.inf)
    return found


def _grew(old: Term, new: Term) -> Any:
    pairs = (old.value, new.value), (old.bend, settle(new).bend)
    return (old.fixed and not new.fixed) | reduce(
        xp.logical_or, [~xp.all((a.lo <= b.lo) & (b.hi <= a.hi)) for a, b in pairs]
    )


def _widened(old: Term, new: Term) -> Term:
    """An end that moves goes to zero or to infinity, so that it soon rests."""
    a, b = old.value, new.value
    lo = xp.where(b.lo >= a.lo, a.lo, xp.where(b.lo >= 0, 0.0, -np.inf))
    hi = xp.where(b.hi <= a.hi, a.hi, xp.where(b.hi <= 0, 0.0, np.inf))
    return _summary([old, new], old.shape, Interval(lo, hi), hull([old.bend, new.bend]))


def _rule(name: str, params: Any, inputs: list[Term], kinds: list[Any], result: Any) -> Term | None:
    if result.dtype == bool:
        name = LOGIC.get(name, name)
        if name == "not":
            return elementwise.discrete(name, inputs, constant(1) - inputs[0].value)
    if name == "convert_element_type":
        if result.dtype == bool:
            return elementwise.RULES["ne"](inputs[0], given(ZERO))
        rounds = is_float(kinds[0]) and not is_float(result)
        return elementwise.staircase("astype", inputs[0], xp.trunc) if rounds else inputs[0]
    if name in ("copy", "copy_p") or (name == "stop_gradient" and inputs[0].fixed):
        return inputs[0]
    if name == "iota":
        return given(Interval(1.0 * np.indices(result.shape)[params["dimension"]]))
    if name == "integer_pow":
        return elementwise.power(inputs[0], constant(params["y"]))
    if name == "div" and not is_float(result):
        return None
    if name in elementwise.RULES:
        return elementwise.RULES[name](*inputs)
    if name == "custom_jvp_call" and (own := jaxs_own(params)) in elementwise.CUSTOM:
        return elementwise.CUSTOM[own](*inputs)
    if name in linear.RISING:
        return rising(name, inputs, **params)
    if name == "dot_general":
        return arrays.dot(*inputs[:2], params["dimension_numbers"], result.shape)
    if name in ("reduce_max", "reduce_min"):
        return arrays.extreme(name[-3:], inputs[0], params["axes"])
    if name == "bcoo_dot_general":
        return arrays.sparse_dot(inputs, params, result.shape)
    return arrays.indexed(name, inputs, params, result.shape) if name in INDEXED else None


def _stored(term: Term, kind: Any, inputs: list[Term]) -> Term:
    """With the range and the digits of its type."""
    if is_float(kind):
        if kind.dtype.itemsize == 8 or is_traced(term.value.lo, term.value.hi):
            return term
        value = term.value.map(lambda end: np.asarray(end, kind.dtype).astype(float))
        if term in inputs:
            same = np.array_equal([value.lo, value.hi], [term.value.lo, term.value.hi])
            return term if same else made("astype", [term], value, term.bend)
        term.value = value
        return term
    least, most = (
        (0, 1) if kind.dtype == bool else (np.iinfo(kind.dtype).min, np.iinfo(kind.dtype).max)
    )
    exact = 2.0 ** np.finfo(jnp.result_type(float)).nmant
    fits = (term.value.lo >= max(least, -exact)) & (term.value.hi <= min(most, exact))
    if term in inputs or maybe(~fits):  # whole numbers wrap around
        value = where(fits, term.value, constant(least, most)) if maybe(~fits) else term.value
        term = elementwise.discrete(term.name, [term], value) if maybe(~fits) else term
    else:
        term.doubt = np.float64(0)
    return term
