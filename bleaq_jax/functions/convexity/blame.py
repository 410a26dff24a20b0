"""Which of the user's operations stands in the way of a proof."""

import numpy as np

from bleaq_jax.functions.convexity.intervals import ZERO, Interval
from bleaq_jax.functions.convexity.terms import Term, ancestry, leaves, pushed

MOST = 64  # terms of a sum that are tried
NOUNS = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison of xl"),
    "product": "a product of terms that hold xl",
    "reciprocal": "a division by xl",
    "square": "a square",
    "power": "a power or a root",
    "pow": "a power that holds xl",
    "dot_general": "a product of terms that hold xl",
    "loop": "a loop over xl",
    "while": "`while_loop`",
    "custom rule": "a custom derivative rule",
    "convert_element_type": "`astype`",
    "logistic": "`sigmoid`",
}


def culprit(rows: Term, row: int, is_equality: bool) -> str:
    """The first term that bends this row in a way that it must not."""
    bent = [leaf for leaf in leaves(rows) if leaf.bend is not ZERO][:MOST]

    def own_column(leaf: Term) -> Interval:
        if leaf not in bent:
            return ZERO
        return leaf.bend.column() * Interval(1.0 * (np.arange(len(bent)) == bent.index(leaf)))

    shares = pushed(rows, own_column).spread((rows.size, len(bent))).signs()
    wrong = (shares.lo[row] < 0) | (is_equality & (shares.hi[row] > 0))
    if not wrong.any():
        return "a sum of terms that hold xl"
    leaf = bent[wrong.argmax()]
    if not np.any(leaf.unknown):
        if is_equality:
            return _noun(leaf)
        if np.all(leaf.convex):
            return f"{_noun(leaf)} with a weight that may be negative"
        return f"{_noun(leaf)} that is concave"
    first = next(t for t in ancestry(leaf, lambda t: np.any(t.unknown)) if np.any(t.unknown))
    if first.linear:
        return "a sum of convex and concave terms"
    if first.name in ("stop_gradient", "is_finite"):  # which the user may never have written
        return "`softmax`, a weighted `logsumexp` or `stop_gradient`"
    curved = first.name not in ("product", "reciprocal") and any(
        t.bend is not ZERO for t in first.inputs
    )
    return _noun(first) + " of a nonlinear term" * curved


def _noun(term: Term) -> str:
    return NOUNS.get(term.name, f"`{term.name.removeprefix('reduce_').lstrip('_')}`")
