"""How far an answer may be off, by where it comes from."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.numerics import tolerances


class Leeway(NamedTuple):
    """Both are shares of terms, and the wider one counts. Rounding is always allowed for."""

    # The error of our own solvers. In the user's units it never excuses more than is negligible.
    share: float | np.ndarray = 1e-8
    # That of an answer with fewer digits. Terms count up to 1 for a row, and 1 + |f| for a gap.
    tolerance: float = 0.0

    def times(self, factor: float) -> "Leeway":
        """A solver keeps its own choices well within what the judge will uphold."""
        return Leeway(factor * self.share, factor * self.tolerance)


SOLVED = Leeway()
SEARCHED = Leeway(tolerance=5e-9)
FOREIGN = Leeway(tolerance=tolerances.NEGLIGIBLE)  # other solvers stop at about this


def leeway_of(exact: bool, wide: bool) -> Leeway:
    """For an `exact` follower or a searched one. A pessimist needs ties to be `wide`."""
    if exact:
        return Leeway(10 * tolerances.SAFE_TIE) if wide else SOLVED
    return FOREIGN if wide else SEARCHED
