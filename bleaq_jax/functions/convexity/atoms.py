"""Smooth functions of one number: intervals of their value and their first two derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.functions.convexity import intervals
from bleaq_jax.functions.convexity.intervals import (
    ONE,
    TWO,
    UNKNOWN,
    WHOLE,
    Interval,
    constant,
    hull,
    is_whole,
    magnitude,
    positive,
    where,
    xp,
)


class Jet(NamedTuple):
    """Beyond the domain, the signs are those of an extension that keeps the domain convex."""

    value: Interval
    slope: Interval
    curve: Interval
    defined: Any = np.True_  # on the whole of the argument's interval, or in the limit at its end


def power(u: Interval, p: Interval) -> Jet:
    slope, curve = p * intervals.power(u, p - ONE), p * (p - ONE) * intervals.power(u, p - TWO)
    defined = is_whole(p) | (u.lo >= 0)
    # Only a root, which is concave, can be extended to negative numbers and stay monotone.
    slope = where(defined | ((p.lo > 0) & (p.hi < 1)), slope, WHOLE)
    return Jet(intervals.power(u, p), slope, curve, defined)


def exp(u: Interval) -> Jet:
    value = positive(u.map(xp.exp))
    return Jet(value, value, value)


def log(u: Interval) -> Jet:
    inside = u if u.is_point else u.map(lambda end: xp.maximum(end, 0.0))
    slope, steepness = (intervals.power(inside, constant(p)) for p in (-1, -2))
    return Jet(inside.map(xp.log), positive(slope), -steepness, u.lo >= 0)


def _log1p(u: Interval) -> Jet:
    return log(u + ONE)._replace(value=where(u.lo >= -1, u.map(xp.log1p), log(u + ONE).value))


def _cosh(u: Interval) -> Jet:
    value = magnitude(u).map(xp.cosh)
    return Jet(value, u.map(xp.sinh), value)


def _tanh(u: Interval) -> Jet:
    value, slope = u.map(xp.tanh), intervals.power(_cosh(u).value, -TWO)
    return Jet(value, slope, -TWO * value * slope)


def _logistic(u: Interval) -> Jet:
    half = _tanh(constant(0.5) * u)
    value = positive(u.map(lambda end: 1 / (1 + xp.exp(-end))))
    return Jet(value, constant(1 / 4) * half.slope, constant(1 / 8) * half.curve)


def _atan(u: Interval) -> Jet:
    slope = intervals.power(ONE + intervals.power(u, TWO), -ONE)
    return Jet(u.map(xp.arctan), slope, -TWO * u * slope * slope)


def _wave(u: Interval, function: Any, crest: float) -> Interval:
    def passes(angle: float) -> Any:
        return ~(xp.ceil((u.lo - angle) / (2 * np.pi)) > (u.hi - angle) / (2 * np.pi))

    if u.is_point:
        return u.map(function)
    ends = hull([Interval(function(u.lo)), Interval(function(u.hi))])
    found = Interval(
        xp.where(passes(crest + np.pi), -1.0, ends.lo), xp.where(passes(crest), 1.0, ends.hi)
    )
    return where(magnitude(u).hi < 1e3, found, UNKNOWN)  # further out, a crest is hard to place


def _sin(u: Interval) -> Jet:
    value = _wave(u, xp.sin, np.pi / 2)
    return Jet(value, _wave(u, xp.cos, 0), -value)


def _cos(u: Interval) -> Jet:
    sine = _sin(u)
    return Jet(sine.slope, sine.curve, -sine.slope)


def _cbrt(u: Interval) -> Jet:
    root = power(u, constant(1 / 3))
    return Jet(u.map(xp.cbrt), *(where(u.lo >= 0, part, WHOLE) for part in root[1:3]))


ATOMS: dict[str, Callable[[Interval], Jet]] = {
    "exp": exp,
    "expm1": lambda u: exp(u)._replace(value=u.map(xp.expm1)),
    "log": log,
    "log1p": _log1p,
    "cosh": _cosh,
    "sinh": lambda u: Jet(u.map(xp.sinh), _cosh(u).value, u.map(xp.sinh)),
    "tanh": _tanh,
    "logistic": _logistic,
    "atan": _atan,
    "sin": _sin,
    "cos": _cos,
    "cbrt": _cbrt,
}
