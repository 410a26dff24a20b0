"""The rules for operations that work entry by entry (Grant, Boyd and Ye, 2006)."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from bleaq_jax.functions.convexity import atoms, intervals
from bleaq_jax.functions.convexity.atoms import Jet
from bleaq_jax.functions.convexity.compounds import refined
from bleaq_jax.functions.convexity.intervals import (
    CONCAVE,
    CONVEX,
    ONE,
    TWO,
    UNKNOWN,
    WHOLE,
    ZERO,
    Interval,
    constant,
    hull,
    is_traced,
    jointly,
    magnitude,
    maybe,
    where,
    xp,
)
from bleaq_jax.functions.convexity.quadratics import settle
from bleaq_jax.functions.convexity.terms import Term, doubted, given, made, mapped

LOG2 = given(constant(np.log(2)))


def weighted(terms: Sequence[Term], weights: Sequence[Interval], exact: bool = False) -> Term:
    def linear(parts: Sequence[Interval]) -> Interval:
        pairs = zip(parts, weights, strict=True)
        return reduce(Interval.__add__, (p if w is ONE else p * w.column() for p, w in pairs))

    def smooth(*jets: Jet) -> Jet:
        return Jet(*(linear([jet[order] for jet in jets]) for order in range(3)))

    return refined(mapped("linear", terms, linear, exact=exact, detail=weights, smooth=smooth))


def multiply(u: Term, v: Term) -> Term:
    if u is v:
        return power(u, TWO)
    if u.fixed or v.fixed:
        weight, term = (u, v) if u.fixed else (v, u)
        term = term if weight.value.is_point else settle(term)
        return doubted(weighted([term], [weight.value]), weight)

    def smooth(a: Jet, b: Jet) -> Jet:
        curve = a.curve * b.value + TWO * a.slope * b.slope + a.value * b.curve
        return Jet(a.value * b.value, a.slope * b.value + a.value * b.slope, curve)

    return refined(made("product", [settle(u), settle(v)], u.value * v.value, smooth=smooth))


def divide(u: Term, v: Term) -> Term:
    if u.value.is_point and v.value.is_point and u.fixed and v.fixed:
        return made("quotient", [u, v], Interval(xp.divide(u.value.lo, v.value.lo)))
    return multiply(u, atom("reciprocal", v, partial(atoms.power, p=-ONE)))


def atom(name: str, u: Term, function: Any = None, sliced: Any = None, detail: Any = None) -> Term:
    """The chain rule on signs. `sliced` is the function for arguments with one more axis."""
    function = function or atoms.ATOMS[name]

    def smooth(inner: Jet) -> Jet:
        outer = (sliced or function)(inner.value.without_nan())
        curve = outer.curve * intervals.power(inner.slope, TWO) + outer.slope * inner.curve
        return Jet(outer.value, outer.slope * inner.slope, where(outer.defined, curve, WHOLE))

    jet = function(u.value)
    bend = jet.curve.signs() + jet.slope.signs() * settle(u).bend
    shape = np.broadcast_shapes(u.shape, np.shape(jet.value.lo))
    term = made(name, [u], jet.value, bend, shape=shape, smooth=smooth, detail=detail)
    term.doubt = xp.where(xp.all(jet.defined), term.doubt, np.inf)
    return refined(term)


def power(u: Term, p: Interval) -> Term:
    if not is_traced(p.lo, p.hi) and not np.ndim(p.lo) and p.lo == p.hi == 2:
        p = TWO
    function, sliced = (partial(atoms.power, p=q) for q in (p, p.column()))
    return atom("square" if p is TWO else "power", u, function, sliced, p)


def _pow(u: Term, v: Term) -> Term:
    if v.fixed:
        return doubted(power(u, v.value), v)
    found, holds = atom("exp", multiply(v, atom("log", u))), u.value.lo > 0
    if not maybe(~holds):
        return found
    return made("pow", [u, v], where(holds, found.value, WHOLE), where(holds, found.bend, UNKNOWN))


def _abs(u: Term) -> Term:
    """At zero JAX takes the slope 1, which is wrong for a rule that needs it to fall."""
    sure, bend = u.surely(), settle(u).bend
    kinked = CONVEX + where(u.value.lo >= 0, bend, UNKNOWN * bend)
    bend = where(sure.lo > 0, bend, where(sure.hi < 0, -bend, kinked))
    return made("abs", [u], magnitude(u.value), bend, exact=True)


def _extreme(name: str, u: Term, v: Term) -> Term:
    """At a tie JAX takes the mean of the slopes, so only a strict order removes the kink."""
    a, b = (t.surely() if name == "max" else -t.surely() for t in (u, v))
    kinked = settle(u).bend + settle(v).bend + (CONVEX if name == "max" else CONCAVE)
    bend = where(a.lo > b.hi, u.bend, where(b.lo > a.hi, v.bend, kinked))
    pick = xp.maximum if name == "max" else xp.minimum
    value = jointly(lambda ends: pick(*ends), [u.value, v.value])
    return made(name, [u, v], value, bend, exact=True)


def _logaddexp(u: Term, v: Term) -> Term:
    value = jointly(lambda ends: xp.logaddexp(*ends), [u.value, v.value])
    return made("logaddexp", [u, v], value, settle(u).bend + settle(v).bend + CONVEX)


def _xlogy(name: str, u: Term, v: Term) -> Term:
    """It is 0 where `u` is, even if the logarithm is NaN."""
    found = multiply(u, atom(name, v))
    if maybe(stray := (u.value.lo <= 0) & (u.value.hi >= 0)):
        found.value = where(stray, hull([found.value, ZERO]), found.value).without_nan()
    return found


def relative_entropy(u: Term, v: Term, balanced: bool) -> Term:
    """`rel_entr`, or `kl_div` if `balanced`. At `u = 0`, JAX's slope is no subgradient."""
    found = weighted([_xlogy("log", u, u), _xlogy("log", u, v)], [ONE, -ONE])
    if balanced:
        found = weighted([found, u, v], [ONE, -ONE, ONE])
    least = u.surely().lo
    holds = (v.surely().lo > 0) & (least >= 0 if u.fixed else least > 0)
    value, bend = where(holds, found.value, WHOLE), where(holds, found.bend, UNKNOWN)
    return made("rel_entr", [u, v], value, bend)


def _compare(name: str, u: Term, v: Term) -> Term:
    """True, false or either, as 1, 0 or the interval between. NaN makes all but `ne` false."""
    a, b = (v.surely(), u.surely()) if name in ("gt", "ge") else (u.surely(), v.surely())
    if name in ("eq", "ne"):
        true, false = (a.lo == b.hi) & (a.hi == b.lo), (a.hi < b.lo) | (a.lo > b.hi)
        true, false = (true, false) if name == "eq" else (false, true)
    elif name in ("lt", "gt"):
        true, false = a.hi < b.lo, a.lo >= b.hi
    else:
        true, false = a.hi <= b.lo, a.lo > b.hi
    true = true & (xp.maximum(u.doubt, v.doubt) < np.inf)
    return discrete(name, [u, v], Interval(1.0 * true, 1.0 - false))


def discrete(name: str, inputs: Sequence[Term], value: Interval) -> Term:
    """A step function, which is a constant if it takes no step."""
    found = made(name, inputs, value)
    if not maybe(value.lo != value.hi):
        return given(Interval(found.value.lo))
    found.doubt = xp.where(xp.all(magnitude(value).hi < np.inf), 0.0, np.inf)
    return found


def staircase(name: str, u: Term, function: Callable[[Any], Any]) -> Term:
    return discrete(name, [u], where(u.doubt < np.inf, u.surely().map(function), WHOLE))


def select(which: Term, *cases: Term) -> Term:
    lo, hi = (xp.clip(end, 0, len(cases) - 1) for end in (which.value.lo, which.value.hi))

    def linear(parts: list[Interval]) -> Interval:
        def case(index: Any) -> Interval:
            others = enumerate(parts[1:], 1)
            return reduce(lambda a, b: where(index[..., None] == b[0], b[1], a), others, parts[0])

        if which.value.is_point:
            return case(lo)
        return hull([case(xp.clip(i, lo, hi)) for i in range(len(parts))])

    for i, case in enumerate(cases):
        if not maybe((lo != i) | (hi != i)):
            return case
    found = mapped("select_n", [settle(case) for case in cases], linear, exact=True)
    if which.fixed:
        return found
    bend = where(lo == hi, found.bend, _guarded(which, cases))
    return made("where", [which, *cases], found.value, bend, exact=True)


def _guarded(test: Term, cases: Sequence[Term]) -> Interval:
    """The bend of a term that is infinite outside a convex set."""
    if test.name not in ("lt", "le", "gt", "ge"):
        return UNKNOWN
    small, large = test.inputs if test.name in ("lt", "le") else test.inputs[::-1]
    found, gap = UNKNOWN, small.bend - large.bend
    flat = small.affine & large.affine  # a test of anything else may be false through NaN
    for kept, other, is_convex in ((cases[0], cases[1], flat), (cases[1], cases[0], gap.lo >= 0)):
        endless = (other.value.lo == np.inf) | (other.value.hi == -np.inf)
        sound = other.fixed & endless & is_convex
        found = where(sound, kept.bend + other.value.signs(), found)
    return found


def _binary_log(u: Term, v: Term) -> Term:
    return divide(_logaddexp(multiply(u, LOG2), multiply(v, LOG2)), LOG2)


RULES: dict[str, Callable[..., Term]] = {
    **{name: partial(atom, name) for name in atoms.ATOMS},
    **{name: partial(_compare, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: partial(_extreme, name) for name in ("max", "min")},
    **{n: partial(staircase, n, function=getattr(xp, n)) for n in ("sign", "floor", "ceil")},
    **dict.fromkeys(("add", "add_any"), lambda u, v: weighted([u, v], [ONE, ONE])),
    "sub": lambda u, v: weighted([u, v], [ONE, -ONE]),
    "neg": lambda u: weighted([u], [-ONE], exact=True),
    "mul": multiply,
    "div": divide,
    "pow": _pow,
    "square": lambda u: power(u, TWO),
    "sqrt": lambda u: power(u, constant(0.5)),
    "rsqrt": lambda u: power(u, constant(-0.5)),
    "exp2": lambda u: atom("exp", multiply(u, LOG2)),
    "log2": lambda u: divide(atom("log", u), LOG2),
    "abs": _abs,
    "clamp": lambda low, u, high: _extreme("min", _extreme("max", u, low), high),
    "select_n": select,
}
# Functions for which JAX has a derivative rule of its own, by their names.
CUSTOM: dict[str | None, Callable[..., Term]] = {
    "logaddexp": _logaddexp,
    "logaddexp2": _binary_log,
    "xlogy": partial(_xlogy, "log"),
    "xlog1py": partial(_xlogy, "log1p"),
    "_xlogx": lambda u: _xlogy("log", u, u),
}
