"""What is known of each entry of an array that a formula computes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from bleaq_jax.functions.convexity.intervals import (
    UNKNOWN,
    WHOLE,
    ZERO,
    Interval,
    magnitude,
    maybe,
    meet,
    where,
    xp,
)
from bleaq_jax.numerics import tolerances

# Linear in its arguments, which have one more axis, at the end, that it leaves alone.
Map = Callable[[list[Interval]], Interval]


@dataclass(eq=False)
class Term:
    """Everything holds for all `xu` and `xl` in their boxes at which the entry is not NaN."""

    name: str
    shape: tuple[int, ...]
    value: Interval
    bend: Interval  # the signs of its curvature in `xl`
    fixed: bool  # it does not depend on `xl`
    doubt: Any  # 0 if it is exact; what rounding may have cost; infinite if it may be NaN
    inputs: tuple["Term", ...] = ()
    detail: Any = None  # a power's exponent, a sum's axes, a linear term's weights
    linear: Map | None = None  # of its inputs
    smooth: Any = None  # its `Jet` from those of its inputs, if it works entry by entry
    root: "Term | None" = None  # the one term of which it is such a function
    jet: Any = None  # in that term, once it has been asked for
    settled: bool = False  # its quadratic part has been looked at
    serial: int = field(default_factory=itertools.count().__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def convex(self) -> Any:
        return self.bend.lo >= 0

    @property
    def concave(self) -> Any:
        return self.bend.hi <= 0

    @property
    def affine(self) -> Any:
        return self.convex & self.concave

    @property
    def unknown(self) -> Any:
        return ~(self.convex | self.concave)

    def surely(self) -> Interval:
        """Its value, with room for another order of rounding."""
        if not maybe(self.doubt > 0):
            return self.value
        lo, hi = self.value.lo, self.value.hi
        wider = Interval(lo - self.doubt * (1 + abs(lo)), hi + self.doubt * (1 + abs(hi)))
        return where(self.doubt > 0, wider, self.value).without_nan()

    def learn(self, bend: Interval, holds: Any = np.True_) -> None:
        self.bend = _tidy(meet(self.bend, where(holds, bend.signs(), UNKNOWN)), self.shape)


def made(
    name: str,
    inputs: Sequence[Term],
    value: Interval,
    bend: Interval = UNKNOWN,
    exact: bool = False,
    **more: Any,
) -> Term:
    """The result of an operation. An `exact` one only picks among its inputs' numbers."""
    shape = (
        more.pop("shape") if "shape" in more else np.broadcast_shapes(*(t.shape for t in inputs))
    )
    value, fixed = value.without_nan(), all(term.fixed for term in inputs)
    doubt = reduce(xp.maximum, [term.doubt for term in inputs], np.float64(0))
    if not exact:
        values = [value, *(term.value for term in inputs)]
        finite = reduce(xp.logical_and, [xp.all(magnitude(v).hi < np.inf) for v in values])
        doubt = xp.where(finite, xp.maximum(doubt, tolerances.HALF_THE_DIGITS()), np.inf)
    bend = ZERO if fixed else _tidy(bend, shape)
    term = Term(name, shape, value.spread(shape), bend, fixed, doubt, tuple(inputs), **more)
    roots = {source.root or source for source in inputs if not source.fixed}
    term.root = roots.pop() if term.smooth and len(roots) == 1 else None
    return term


def given(value: Interval) -> Term:
    doubt = xp.where(xp.any(xp.isnan(value.lo) | xp.isnan(value.hi)), np.inf, 0.0)
    return Term("data", np.shape(value.lo), value.without_nan(), ZERO, True, doubt)


def opaque(name: str, inputs: Sequence[Term], shape: Any, bend: Interval = UNKNOWN) -> Term:
    return made(name, inputs, WHOLE, bend, shape=tuple(shape))


def mapped(name: str, inputs: Sequence[Term], linear: Map, **more: Any) -> Term:
    value = _through(linear, inputs, [term.value.column() for term in inputs])
    bend = ZERO
    if any(term.bend is not ZERO for term in inputs):
        bend = _first(_through(linear, inputs, [term.bend.column() for term in inputs]))
    shape = np.shape(value.lo)[:-1]
    return made(name, inputs, _first(value), bend, shape=shape, linear=linear, **more)


def doubted(term: Term, weight: Term) -> Term:
    """Weights and exponents are not among a term's inputs, but their doubt passes to it."""
    term.doubt = xp.maximum(term.doubt, made("", [weight], weight.value).doubt)
    return term


def ancestry(term: Term, passes: Callable[[Term], Any]) -> list[Term]:
    """In the order of their making: the term, and the inputs of every one that `passes`."""
    found, waiting = {term}, [term]
    while waiting:
        if passes(last := waiting.pop()):
            waiting += set(last.inputs) - found
            found.update(last.inputs)
    return sorted(found, key=lambda t: t.serial)


def is_linear(term: Term) -> bool:
    return term.linear is not None and not term.fixed


def leaves(term: Term) -> list[Term]:
    """The terms of which it is a linear function."""
    return [t for t in ancestry(term, is_linear) if not is_linear(t)]


def pushed(term: Term, seed: Callable[[Term], Interval]) -> Interval:
    """That linear function, of other values for the leaves. They have one more axis."""
    found: dict[Term, Interval] = {}
    for t in ancestry(term, is_linear):
        if not is_linear(t):
            found[t] = seed(t)
        else:
            parts = [found[source] for source in t.inputs]
            idle = all(part is ZERO for part in parts)
            found[t] = ZERO if idle else _through(t.linear, t.inputs, parts).without_nan()
    return found[term]


def combined(term: Term, signs: Callable[[Term], Interval]) -> Interval:
    """The signs with which the leaves enter, each times its own `signs`."""
    found = pushed(term, lambda leaf: own if (own := signs(leaf)) is ZERO else own.column())
    return found if found is ZERO else _first(found).signs()


def _through(linear: Any, inputs: Sequence[Term], parts: list[Interval]) -> Interval:
    width = max((np.shape(part.lo) or (1,))[-1] for part in parts)
    return linear([p.spread((*t.shape, width)) for t, p in zip(inputs, parts, strict=True)])


def _first(columns: Interval) -> Interval:
    return columns.map(lambda end: end[..., 0])


def _tidy(bend: Interval, shape: tuple[int, ...]) -> Interval:
    return bend.signs().spread(shape) if maybe((bend.lo != 0) | (bend.hi != 0)) else ZERO
