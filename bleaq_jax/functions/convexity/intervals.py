"""Arrays of intervals, in NumPy until a traced value enters.

Ends are rounded to nearest, as the program's own numbers are. Rounding is monotone, so zero stays
zero and no sign is lost. What may jump at the last digit allows for it: see `Term.doubt`.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def is_traced(*values: Any) -> bool:
    for value in values:
        if is_traced(*value) if type(value) is list else isinstance(value, Tracer):
            return True
    return False


class _Namespace:
    """Each function is NumPy's, or JAX's if an argument is traced."""

    def __getattr__(self, name: str) -> Any:
        def function(*given: Any, **options: Any) -> Any:
            return getattr(jnp if is_traced(*given) else np, name)(*given, **options)

        setattr(self, name, function)
        return function


xp = _Namespace()


def maybe(mask: Any) -> bool:
    """Whether any entry is true, or could be. It only ever spares work."""
    return isinstance(mask, Tracer) or bool(np.count_nonzero(mask))


class Interval:
    """Infinite ends stand for no bound. A point, whose ends are one array, may hold NaN."""

    def __init__(self, lo: Any, hi: Any = None) -> None:
        self.lo, self.hi = lo, lo if hi is None else hi

    @property
    def is_point(self) -> bool:
        return self.lo is self.hi

    def map(self, rising: Callable[[Any], Any]) -> "Interval":
        return Interval(rising(self.lo), None if self.is_point else rising(self.hi))

    def spread(self, shape: Sequence[int]) -> "Interval":
        return self if np.shape(self.lo) == shape else self.map(lambda e: xp.broadcast_to(e, shape))

    def column(self) -> "Interval":
        return self.map(lambda end: xp.asarray(end)[..., None])

    def without_nan(self) -> "Interval":
        if self.is_point or not maybe(lost := xp.isnan(self.lo) | xp.isnan(self.hi)):
            return self
        return where(lost, WHOLE, self)

    def signs(self) -> "Interval":
        """From -1 if it may be negative, else 0, to 1 if it may be positive, else 0."""
        return Interval(xp.where(self.lo >= 0, 0.0, -1.0), xp.where(self.hi <= 0, 0.0, 1.0))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, None if self.is_point else -self.lo)

    def __add__(self, other: "Interval") -> "Interval":
        return jointly(lambda ends: ends[0] + ends[1], [self, other])

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":
        if self is ZERO or other is ZERO:
            return ZERO
        if self.is_point and other.is_point:
            return Interval(self.lo * other.lo)
        return hull(
            [Interval(xp.where((a == 0) | (b == 0), 0.0, a * b)) for a, b in corners(self, other)]
        )


def constant(lo: float, hi: float | None = None) -> Interval:
    return Interval(np.float64(lo), None if hi is None else np.float64(hi))


ZERO, ONE, TWO, WHOLE = constant(0), constant(1), constant(2), constant(-np.inf, np.inf)
# The signs of a second derivative. That of an affine function is `ZERO`.
CONVEX, CONCAVE, UNKNOWN = constant(0, 1), constant(-1, 0), constant(-1, 1)


def corners(a: Interval, b: Interval) -> list[tuple[Any, Any]]:
    return [(x, y) for x in (a.lo, a.hi)[a.is_point :] for y in (b.lo, b.hi)[b.is_point :]]


def jointly(rising: Callable[[list[Any]], Any], parts: Sequence[Interval]) -> Interval:
    """A function that rises with each entry of each of its arguments."""
    lo = rising([part.lo for part in parts])
    return Interval(lo, None if all(p.is_point for p in parts) else rising([p.hi for p in parts]))


def where(mask: Any, a: Interval, b: Interval) -> Interval:
    return jointly(lambda ends: xp.where(mask, *ends), [a, b])


def hull(parts: Sequence[Interval]) -> Interval:
    los, his = zip(*((part.lo, part.hi) for part in parts), strict=True)
    return Interval(reduce(xp.minimum, los), reduce(xp.maximum, his))


def hull_along(a: Interval, axes: Any) -> Interval:
    return Interval(xp.min(a.lo, axes, initial=np.inf), xp.max(a.hi, axes, initial=-np.inf))


def meet(a: Interval, b: Interval) -> Interval:
    """What follows if both hold."""
    return Interval(xp.fmax(a.lo, b.lo), xp.fmin(a.hi, b.hi))


def magnitude(a: Interval) -> Interval:
    most = xp.maximum(-a.lo, a.hi)
    return Interval(most if a.is_point else xp.maximum(xp.maximum(a.lo, -a.hi), 0.0), most)


def positive(a: Interval) -> Interval:
    """Of what is above zero, however far it underflows."""
    least = np.sqrt(np.finfo(jnp.result_type(float)).tiny)
    return a if a.is_point else Interval(a.lo, xp.maximum(a.hi, least))


def is_whole(p: Interval) -> Any:
    return (p.lo == p.hi) & (p.lo % 1 == 0)


def power(a: Interval, p: Interval) -> Interval:
    """Where it is defined: a fractional power has no negative base."""
    if a.is_point and p.is_point:
        return Interval(xp.power(a.lo, p.lo))
    whole = is_whole(p)
    base = a.map(lambda end: xp.where((end > 0) | (whole & (end < 0)), end, 0.0))
    found = hull([Interval(xp.power(x, y)) for x, y in corners(base, p)])
    crosses = (a.lo < 0) & (a.hi >= 0)
    found = where(crosses & (p.lo > 0), hull([found, ZERO]), found)
    found = where(whole & (p.lo % 2 == 1) & (a.lo < 0), -positive(-found), found)
    found = where((a.hi > 0) | (p.lo % 2 == 0), positive(found), found)
    return where((whole & crosses & (p.lo < 0)) | ((a.lo < 0) & (p.lo != p.hi)), WHOLE, found)


def contracted(product: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
    """A sum of products, such as a matrix product, from the parts of each sign."""
    if a.is_point and b.is_point:
        return Interval(product(a.lo, b.lo))

    def parts(c: Interval) -> list[Any]:
        """The least and the most of its positive part, then of its negative part."""
        ends = (c.lo, -c.lo) if c.is_point else (c.lo, c.hi, -c.hi, -c.lo)
        found = [xp.maximum(end, 0.0) for end in ends]
        found = [(end, xp.isinf(end)) for end in found]
        return [found[i // 2] for i in range(4)] if c.is_point else found

    def term(i: int, j: int) -> Any:
        (x, x_endless), (y, y_endless) = left[i], right[j]
        if not (maybe(x_endless) or maybe(y_endless)):
            return product(x, y)
        endless = product(1.0 * x_endless, 1.0 * (y > 0)) + product(1.0 * (x > 0), 1.0 * y_endless)
        finite = product(xp.where(x_endless, 0.0, x), xp.where(y_endless, 0.0, y))
        return finite + xp.where(endless > 0, np.inf, 0.0)

    left, right = parts(a), parts(b)
    return Interval(
        term(0, 0) + term(2, 2) - term(1, 3) - term(3, 1),
        term(1, 1) + term(3, 3) - term(0, 2) - term(2, 0),
    )
