"""A tape, step by step, as terms."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from bleaq_jax import internals
from bleaq_jax.functions.cases import keeps_entries
from bleaq_jax.functions.convexity import arrays, elementwise, linear
from bleaq_jax.functions.convexity.arrays import rising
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
from bleaq_jax.functions.rules import equations_in, jaxs_own
from bleaq_jax.functions.tapes import CHECKPOINTS, CUSTOM_RULES, Body, Step, Tape

UNROLLED = 300  # steps, over all of a loop's rounds. A longer loop is read by an invariant
INDEXED = {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
INDEXED |= {"scatter_add"}
LOGIC = {"and": "min", "or": "max", "reduce_and": "reduce_min", "reduce_or": "reduce_max"}


class Reader:
    """Equal steps on equal inputs give the very same term, which is how patterns are matched."""

    def __init__(self, tape: Tape, traces: bool) -> None:
        self.tape, self.traces = tape, traces
        self.slots: dict[int, Term] = {}
        self.known: dict[Any, Any] = {}
        self.kinks: Sequence[Step] = ()  # that get variables of their own

    def data(self, low: Any, high: Any, kind: Any) -> Term:
        """Between two arrays. Unless the reader `traces`, a traced one is unknown."""
        if not _is(kind, "fiub") or (is_traced(low, high) and not self.traces):
            return opaque("data", [], kind.shape)
        if is_traced(low, high):
            raw, top = (lax.stop_gradient(jnp.asarray(end, kind.dtype)) for end in (low, high))
            value = Interval(raw.astype(float), None if low is high else top.astype(float))
            term = given(value.spread(kind.shape))
            term.detail = raw  # a float may not hold a whole number
            return term
        lo, hi = (np.asarray(end, kind.dtype).astype(float) for end in (low, high))
        if not _is(kind, "f") and maybe(abs(lo) >= 2.0**53):
            return opaque("data", [], kind.shape)
        if low is not high and (lo != hi).any():
            return given(Interval(lo, hi).spread(kind.shape))
        if (key := (kind.shape, lo.tobytes())) not in self.known:
            self.known[key] = given(Interval(lo).spread(kind.shape))
        return self.known[key]

    def body(self, body: Body, arguments: Sequence[Term]) -> list[Term]:
        self.slots.update(zip(body.inputs, arguments, strict=True))
        for step in body.steps:
            inputs = self._fetch(step.inputs)
            if any(step is kink for kink in self.kinks):
                found = [self._slack(step, inputs)]
            elif (key := _key(step, inputs, self._kinds(step.outputs))) in self.known:
                found = self.known[key]
            else:
                found = self.known[key] = self._step(step, inputs)
            self.slots.update(zip(step.outputs, found, strict=True))
        return self._fetch(body.outputs)

    def _fetch(self, inputs: Sequence[Any]) -> list[Term]:
        return [
            self.slots[i] if isinstance(i, int) else self.data(i.val, i.val, i.aval) for i in inputs
        ]

    def _kinds(self, slots: Sequence[Any]) -> list[Any]:
        return [self.tape.types[i] if isinstance(i, int) else i.aval for i in slots]

    def _slack(self, step: Step, inputs: list[Term]) -> Term:
        """The variable that stands for a kink. `structure` only lifts those of affine terms."""
        (kink,) = self._step(step, inputs)
        below = step.primitive.name.endswith("min")
        value = Interval(WHOLE.lo, kink.value.hi) if below else Interval(kink.value.lo, WHOLE.hi)
        value = value.map(lambda end: xp.broadcast_to(end, kink.shape))
        return Term("slack", kink.shape, value, ZERO, False, kink.doubt)

    def _step(self, step: Step, inputs: list[Term]) -> list[Term]:
        name, kinds, results = step.primitive.name, *map(self._kinds, (step.inputs, step.outputs))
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
        bits = [jnp.finfo(k.dtype).bits if _is(k, "fc") else 0 for k in (*varying, *results)]
        rounds = min(bits[len(varying) :], default=0) < max(bits, default=0)  # makes a staircase
        if len(results) == 1 and all(_is(kind, "fiub") for kind in (*kinds, *results)):
            if _counts(step, inputs, [*kinds, *results]):
                raw = [
                    t.value.lo if t.detail is None or t.name != "data" else t.detail for t in inputs
                ]
                values = [jnp.asarray(v).astype(k.dtype) for v, k in zip(raw, kinds, strict=True)]
                (value,) = internals.bind(step.primitive, values, step.params)
                return [self.data(value, value, results[0])]
            found = _rule(name, step.params, inputs, kinds, results[0])
            if found is not None and not (rounds and _is(results[0], "f")):
                return [_stored(found, results[0], inputs)]
        flat = varying and all(bits) and not rounds and all(t.bend is ZERO for t in inputs)
        bend = ZERO if flat and arrays.is_transposable(step, inputs, kinds) else UNKNOWN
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


def _is(kind: Any, kinds: str) -> bool:
    return getattr(kind.dtype, "kind", "?") in kinds


def _counts(step: Step, inputs: list[Term], kinds: list[Any]) -> bool:
    """Whether it works on traced indices, which stay known if JAX itself computes them."""
    known = all(term.fixed and term.value.is_point for term in inputs) and not step.bodies
    return known and is_traced([t.value.lo for t in inputs]) and all(_is(k, "iub") for k in kinds)


def _key(step: Step, inputs: list[Term], results: list[Any]) -> Any:
    key = step.primitive, *inputs, *step.params.items(), *(kind.dtype for kind in results)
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
        rounds = _is(kinds[0], "f") and not _is(result, "f")
        return elementwise.staircase("astype", inputs[0], xp.trunc) if rounds else inputs[0]
    if name in ("copy", "copy_p") or (name == "stop_gradient" and inputs[0].fixed):
        return inputs[0]
    if name == "iota":
        return given(Interval(1.0 * np.indices(result.shape)[params["dimension"]]))
    if name == "integer_pow":
        return (
            elementwise.power(inputs[0], constant(params["y"])) if params["y"] != 1 else inputs[0]
        )
    if name == "div" and not _is(result, "f"):
        return None
    if name in elementwise.RULES:
        return elementwise.RULES[name](*inputs)
    if name == "custom_jvp_call":
        return _custom(params, inputs, result.shape)
    if name in linear.RISING:
        return rising(name, inputs, **params)
    if name == "dot_general":
        return arrays.dot(inputs[0], inputs[1], params["dimension_numbers"], result.shape)
    if name in ("reduce_max", "reduce_min"):
        return arrays.extreme(name[-3:], inputs[0], params["axes"])
    if name == "custom_linear_solve":
        return arrays.solved(inputs, params, result.shape)
    if name == "bcoo_dot_general":
        return arrays.sparse_dot(inputs, params, result.shape)
    return arrays.indexed(name, inputs, params, result.shape) if name in INDEXED else None


def _custom(params: dict[str, Any], inputs: list[Term], shape: tuple[int, ...]) -> Term | None:
    """A function with a derivative rule of JAX's own."""
    own, inside = jaxs_own(params), list(equations_in(params["call_jaxpr"].jaxpr))
    names = {equation.primitive.name for equation in inside}
    rule = elementwise.CUSTOM.get(own)
    if own == "_rel_entr":  # it serves `kl_div` too, which alone needs a series
        rule = partial(elementwise.relative_entropy, balanced="polynomial" in names)
    if rule and ("transpose" in names or not all(map(keeps_entries, inside))):
        # `vmap` has paired other axes than NumPy would, so any entry may meet any other.
        inputs = [t if t.size == 1 else _any_entry(t, shape) for t in inputs]
    return rule and rule(*inputs)


def _any_entry(term: Term, shape: tuple[int, ...]) -> Term:
    parts = term.value, settle(term).bend
    found = _summary([term], shape, *(hull_along(p.spread(term.shape), None) for p in parts))
    found.doubt = term.doubt
    return found


def _stored(term: Term, kind: Any, inputs: list[Term]) -> Term:
    """With the digits or the range of its type."""
    if _is(kind, "f"):
        if kind.dtype.itemsize == 8:
            return term
        value = term.value.map(lambda end: xp.asarray(end).astype(kind.dtype).astype(float))
        if term not in inputs:
            term.value = value
        elif term.fixed:
            return made("astype", [term], value, exact=True)
        return term
    if kind.dtype == bool:
        return term
    most = min(np.iinfo(kind.dtype).max, 2.0 ** np.finfo(jnp.result_type(float)).nmant)
    fits = (term.value.lo >= (-most if _is(kind, "i") else 0)) & (term.value.hi <= most)
    return elementwise.discrete("astype", [term], where(fits, term.value, WHOLE))  # or it wraps
