"""Sums of products of affine terms, by the eigenvalues of their matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bleaq_jax.functions.convexity.intervals import (
    TWO,
    UNKNOWN,
    WHOLE,
    ZERO,
    Interval,
    contracted,
    is_traced,
    jointly,
    maybe,
    xp,
)
from bleaq_jax.functions.convexity.terms import Term, ancestry, combined, is_linear, leaves, pushed
from bleaq_jax.numerics import tolerances

LARGEST = 5_000_000  # entries of an array here: a form in 2,000 variables, which takes seconds


def factors(term: Term) -> tuple[Term, ...]:
    """Two, if it is a product of affine terms."""
    if term.fixed or any(source.bend is not ZERO for source in term.inputs):
        return ()
    return term.inputs * 2 if term.detail is TWO else term.inputs * (term.name == "product")


def settle(term: Term) -> Term:
    """Learn what the rules for single operations cannot show."""
    if not term.settled and (is_linear(term) or term.size == 1) and maybe(term.unknown):
        rest = combined(term, lambda leaf: ZERO if factors(leaf) else leaf.bend)
        if maybe(term.unknown & ((rest.lo >= 0) | (rest.hi <= 0))):
            term.learn(rest + definiteness(term))
    term.settled = True
    return term


def definiteness(term: Term, offsets: bool = False) -> Interval:
    """The signs of the form that its products make: in `xl`, or with `offsets` in `(xl, 1)`."""
    products = [leaf for leaf in leaves(term) if factors(leaf)]
    sides = {side for leaf in products for side in factors(leaf)}
    sources = {t for side in (term, *sides) for t in ancestry(side, is_linear) if not t.fixed}
    variables = [t for t in sources if t.name == "xl"]
    if not variables:
        return UNKNOWN
    m, sizes = variables[0].size + offsets, [leaf.size for leaf in products]
    count = sum(sizes)
    widest = max(t.size for t in ancestry(term, is_linear))
    if max(term.size * m * max(m, count), widest * count, *(t.size * m for t in sources)) > LARGEST:
        return UNKNOWN
    starts = dict(zip(products, np.cumsum([0, *sizes]), strict=False))

    def own_column(leaf: Term) -> Interval:
        if leaf not in starts:
            return ZERO
        return Interval(np.eye(leaf.size, count, starts[leaf]).reshape(*leaf.shape, count))

    def coefficients(leaf: Term) -> Interval:
        if leaf.fixed:
            return leaf.value.column() * Interval(np.eye(1, m, m - 1)[0]) if offsets else ZERO
        return Interval(np.eye(leaf.size, m)) if leaf.name == "xl" else WHOLE.spread((m,))

    def stacked(side: int) -> Interval:
        parts = [slopes[factors(leaf)[side]].spread((*leaf.shape, m)) for leaf in products]
        return jointly(lambda ends: xp.concatenate([end.reshape(-1, m) for end in ends]), parts)

    if not count:
        return UNKNOWN
    slopes = {side: pushed(side, coefficients) for side in sides}
    weights = pushed(term, own_column).map(lambda end: end[..., None, :])
    half = contracted(xp.matmul, weights * stacked(0).map(xp.transpose), stacked(1))
    matrix = half + half.map(lambda end: xp.swapaxes(end, -1, -2))
    return Interval(_semidefinite(matrix) - 1.0, 1.0 - _semidefinite(-matrix))


def _semidefinite(matrix: Interval) -> Any:
    """Whether every matrix in the interval is. By Gershgorin's theorem, it is enough that the
    middle one stays so when each row's radii are taken off its diagonal."""
    diagonal = xp.diagonal(matrix.lo, 0, -2, -1)
    empty = xp.all((matrix.lo == 0) & (matrix.hi == 0), -1)
    possible = xp.all((diagonal > 0) | empty, -1)
    if not maybe(possible):
        return possible
    scale, eye = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0)), np.eye(diagonal.shape[-1])
    lo, hi = (end * scale[..., None] * scale[..., None, :] for end in (matrix.lo, matrix.hi))
    hi = xp.where(eye > 0, lo, hi)  # more on the diagonal does no harm, even without end
    worst = (lo + hi) / 2 - eye * xp.sum(hi - lo, -1)[..., None] / 2
    finite = xp.isfinite(worst)
    values = (jnp if is_traced(worst) else np).linalg.eigvalsh(xp.where(finite, worst, 0.0))
    rounding = tolerances.ROUNDING() * xp.sqrt(abs(values[..., -1]))
    return possible & xp.all(finite, (-2, -1)) & (values[..., 0] >= -rounding)
