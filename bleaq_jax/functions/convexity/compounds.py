"""Functions that are convex although their parts do not show it.

The references are to Boyd and Vandenberghe, *Convex Optimization*.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bleaq_jax.functions.convexity import linear, quadratics
from bleaq_jax.functions.convexity.atoms import Jet
from bleaq_jax.functions.convexity.intervals import (
    CONCAVE,
    CONVEX,
    ONE,
    TWO,
    UNKNOWN,
    WHOLE,
    ZERO,
    Interval,
    hull_along,
    is_whole,
    maybe,
    meet,
    where,
    xp,
)
from bleaq_jax.functions.convexity.terms import Term, ancestry, combined, leaves
from bleaq_jax.numerics import tolerances

PIECES = 32  # of a variable's interval, on each of which a second derivative is bounded
LARGEST = 10_000  # entries of a term whose intervals are cut into pieces
DEPTH = 8  # operations that a pattern looks back through


def refined(term: Term) -> Term:
    for rule in (*_RULES.get(term.name, ()), _in_one_variable):
        if not term.fixed and maybe(term.unknown):
            rule(term)
    return term


def _in_one_variable(term: Term) -> None:
    """By an interval of its second derivative."""
    if (root := term.root) is None or (term.name == "linear" and len(_varying(term)) == 1):
        return
    if root.jet is None:
        root.jet = Jet(_pieces(root.value, PIECES if root.size <= LARGEST else 1), ONE, ZERO)
    for t in ancestry(term, lambda t: t.root is root and t.jet is None):
        if t.jet is None:
            jets = [source.jet for source in t.inputs]
            t.jet = Jet(t.value.column(), ZERO, ZERO) if t.fixed else t.smooth(*jets)
    shape = (*term.shape, root.jet.value.lo.shape[-1])
    slope, curve = (hull_along(part.spread(shape), -1).signs() for part in term.jet[1:3])
    term.learn(curve + slope * root.bend)


def _pieces(whole: Interval, count: int) -> Interval:
    """Even near zero, and wider far from it."""
    lo, hi = whole.column().lo, whole.column().hi
    start, end = (xp.arcsinh(xp.clip(side, -1e6, 1e6)) for side in (lo, hi))
    cuts = xp.clip(xp.sinh(start + (end - start) * np.arange(1, count) / count), lo, hi)
    return Interval(xp.concatenate([lo, cuts], -1), xp.concatenate([cuts, hi], -1))


def _varying(term: Term) -> list[Term]:
    return [source for source in term.inputs if not source.fixed]


def _lines(term: Term) -> Iterator[tuple[Term, Interval, Interval]]:
    """The ways to write it as `slope * source + offset`, nearest first."""
    slope, offset = ONE, ZERO
    for _ in range(DEPTH):
        yield term, slope, offset
        if term.name != "linear" or len(_varying(term)) != 1:
            return
        pairs = sorted(zip(term.inputs, term.detail, strict=True), key=lambda pair: pair[0].fixed)
        for source, weight in pairs[1:]:
            offset = offset + slope * weight * source.value
        term, slope = pairs[0][0], slope * pairs[0][1]


def _core(term: Term) -> tuple[Term, Interval, Interval]:
    return list(_lines(term))[-1]


def _line_times_function(term: Term) -> None:
    """`u log(v)` and `u / v`, where `u = a t + b` and `v = c t + d`."""
    for u, other in (term.inputs, term.inputs[::-1]):
        function, weight, _ = _core(other)
        if function.name not in ("log", "log1p", "reciprocal"):
            continue
        (v,) = function.inputs
        shift = ONE if function.name == "log1p" else ZERO
        pairs = ((p, q) for p in _lines(u) for q in _lines(v) if p[0] is q[0])
        for (t, a, b), (_, c, d) in list(pairs)[:1]:
            skew, size = a * (d + shift) - b * c, v.value + shift
            if function.name == "reciprocal":  # the second derivative is -2 c skew / v³
                pole = (size.lo < 0) & (size.hi >= 0)
                bend = where(pole, UNKNOWN, -skew.signs() * size.signs())
            else:  # it is c (a v + skew) / v²
                bend = a.signs() + skew.signs()
            term.learn(weight.signs() * c.signs() * bend, t.affine)


def _perspective(term: Term) -> None:
    """A square over a concave term, and `u log(u / v)` (3.2.6)."""
    for u, other in (term.inputs, term.inputs[::-1]):
        function, weight, offset = _core(other)
        if function.name == "reciprocal" and not maybe((offset.lo != 0) | (offset.hi != 0)):
            (v,) = function.inputs
            term.learn(weight.signs() * _powers(u, TWO), v.concave & (v.value.lo >= 0))
        elif function.name == "log" and (ratio := function.inputs[0]).name == "product":
            top, bottom = ratio.inputs
            if top is u and bottom.name == "reciprocal":
                _relative_entropy(term, weight, u, bottom.inputs[0])


def _relative_entropy(term: Term, weight: Interval, u: Term, v: Term) -> None:
    holds = u.affine & v.concave & (u.value.lo >= 0) & (v.value.lo >= 0)
    term.learn(weight.signs() * CONVEX, holds)


def _entropy_difference(term: Term) -> None:
    """`u log(u) - u log(v)`, as `rel_entr` has it."""
    if len(term.inputs) != 2 or any(source.name != "product" for source in term.inputs):
        return
    (u, own), (again, other) = (source.inputs for source in term.inputs)
    is_difference = term.detail[0] is ONE and not maybe(term.detail[1].lo != -1)
    if is_difference and u is again and own.name == other.name == "log" and own.inputs[0] is u:
        _relative_entropy(term, ONE, u, other.inputs[0])


def _powers(term: Term, least: Interval) -> Interval:
    """`CONVEX` for a sum of powers, from `least` up, of convex magnitudes; or minus that."""

    def member(leaf: Term) -> Interval:
        if leaf.fixed:
            return leaf.value.signs()
        if leaf.name not in ("square", "power"):
            return UNKNOWN
        (u,), p = leaf.inputs, leaf.detail
        even = is_whole(p) & (p.lo % 2 == 0)
        shaped = (u.convex & (u.value.lo >= 0)) | (even & u.affine)
        return where(
            shaped & (p.lo >= least.hi.max() * (1 - tolerances.ROUNDING())), CONVEX, UNKNOWN
        )

    found = combined(term, member)
    if maybe(found.lo < 0) and any(leaf.name == "product" for leaf in leaves(term)):
        rest = combined(term, lambda leaf: ZERO if quadratics.factors(leaf) else member(leaf))
        form = rest + quadratics.definiteness(term, offsets=True)
        found = meet(found, where(least.hi.max() <= 2, form.signs(), UNKNOWN))
    return found


def _norm(term: Term) -> None:
    q = term.detail
    if maybe(is_root := (q.lo > 0) & (q.hi <= 1)):
        least = Interval(1 / xp.where(is_root, q.lo, 1.0))
        term.learn(CONVEX, is_root & (_powers(term.inputs[0], least).lo >= 0))


def _degree(term: Term, depth: int = DEPTH) -> Any:
    """A `d` for which its magnitude is the `d`th power of a concave term."""
    found = xp.where(term.concave & (term.value.lo >= 0), 1.0, np.inf)
    if not depth:
        return found
    if term.name == "product" or (term.name == "linear" and len(term.inputs) == 1):
        return xp.minimum(found, sum(_degree(source, depth - 1) for source in term.inputs))
    if term.name == "power":
        (u,), p = term.inputs, term.detail
        inner = xp.where((p.lo > 0) & (u.value.lo >= 0), _degree(u, depth - 1) * p.hi, np.inf)
        return xp.minimum(found, inner)
    return found


def _geometric_mean(term: Term) -> None:
    """Such as a Cobb-Douglas utility (3.1.5)."""
    term.learn(-term.value.signs(), _degree(term) <= 1)


def _log_of_exponentials(term: Term) -> None:
    """A sum of log-convex functions is log-convex (3.5.2)."""

    def member(leaf: Term) -> Interval:
        if leaf.fixed:
            return leaf.value.signs()
        if leaf.name not in ("exp", "cosh"):
            return UNKNOWN
        (u,) = leaf.inputs
        return where(u.convex if leaf.name == "exp" else u.affine, CONVEX, UNKNOWN)

    term.learn(CONVEX, combined(term.inputs[0], member).lo >= 0)


def _log_concave(term: Term) -> None:
    """Of a sigmoid, or of a product of concave terms (3.5.1)."""
    (u,) = term.inputs
    holds = u.inputs[0].concave if u.name == "logistic" else _degree(u) < np.inf
    term.learn(CONCAVE, holds & (u.value.lo >= 0))


def _moved(term: Term, shape: tuple[int, ...]) -> tuple[Term, Any]:
    """The term that it only repeats or reshapes, and the flat index there of each entry."""
    if term.name in ("broadcast_in_dim", "reshape", "squeeze"):
        source, index = _moved(term.inputs[0], term.inputs[0].shape)
        index = linear.RISING[term.name]([index[..., None]], term.detail)[..., 0]
        return source, np.broadcast_to(index, shape)
    return term, np.broadcast_to(np.arange(term.size).reshape(term.shape), shape)


def _signed(term: Term) -> list[tuple[Term, float]]:
    """The two sides of a plain sum or difference."""
    if term.name != "linear" or len(term.inputs) != 2:
        return []
    return [(t, float(weight.lo)) for t, weight in zip(term.inputs, term.detail, strict=True)]


def _shifted_exponentials(term: Term) -> None:
    """`m + log(sum(exp(z - m)))` and `z - m - log(sum(exp(z - m)))`, in which `m` cancels."""
    if sides := _signed(term):
        for (other, plus), (logarithm, sign) in (sides, sides[::-1]):
            if plus == 1 and (found := _exponentials(logarithm, term.shape)):
                _cancel_shift(term, other, sign, *found)


def _exponentials(term: Term, shape: tuple[int, ...]) -> tuple[Term, Any, Any] | None:
    """Of `log(sum(exp(a - b)))`: the difference, the axes, and the sum that each entry takes."""
    logarithm, index = _moved(term, shape)
    if logarithm.name != "log":
        return None
    (total,) = logarithm.inputs
    total, inner = _moved(total.inputs[0] if total.name == "abs" else total, total.shape)
    if total.name != "reduce_sum" or total.inputs[0].name != "exp":
        return None
    (shifted,) = total.inputs[0].inputs
    if [weight for _, weight in _signed(shifted)] != [1, -1] or not shifted.size:
        return None
    return shifted, tuple(total.detail["axes"]), inner.ravel()[index]


def _cancel_shift(
    term: Term, other: Term, sign: float, shifted: Term, axes: Any, sums: Any
) -> None:
    z, (shift, used) = shifted.inputs[0], _moved(shifted.inputs[1], shifted.shape)
    shifts = used.min(axes, keepdims=True)
    if (used != shifts).any():
        return
    bend = hull_along(z.bend.spread(shifted.shape), axes).map(lambda end: end.ravel()[sums])
    source, added = _moved(other, term.shape)
    if sign == 1 and source is shift and (added == shifts.ravel()[sums]).all():
        term.learn(bend + CONVEX)
        top = z.value.spread(shifted.shape).map(lambda end: end.max(axes).ravel()[sums])
        term.value = Interval(top.lo, top.hi + np.log(shifted.size / shifts.size))
    own = np.arange(shifts.size).reshape(shifts.shape)
    if sign == -1 and other is shifted and term.shape == other.shape and (sums == own).all():
        term.learn(z.bend - bend + CONCAVE)
        term.value = meet(term.value, Interval(WHOLE.lo, ZERO.hi))


def _huber(term: Term) -> None:
    """`a q² + b (u - q)` with `q = min(u, delta)`, whose slope must not fall at `delta`."""
    sides = _signed(term)
    if [weight for _, weight in sides] != [1, 1]:
        return
    (square, a, _), (excess, b, _) = (_core(side) for side, _ in sides)
    if square.name != "square" or [weight for _, weight in _signed(excess)] != [1, -1]:
        return
    u, q = excess.inputs
    if q is square.inputs[0] and q.name == "min" and q.inputs[0] is u and q.inputs[1].fixed:
        delta = q.inputs[1].value
        same = sides[1][0].inputs == (excess,) and sides[1][0].detail[0] is delta
        rises = (b.lo >= (TWO * a * delta).hi) | (same & (a.hi <= 0.5))
        term.learn(CONVEX, rises & (a.lo >= 0) & (delta.lo >= 0) & u.convex & (u.value.lo >= 0))


_RULES = {
    "product": (_line_times_function, _perspective, _geometric_mean),
    "power": (_norm, _geometric_mean),
    "log": (_log_of_exponentials, _log_concave),
    "log1p": (_log_of_exponentials,),
    "linear": (_shifted_exponentials, _huber, _entropy_difference),
}
