"""The fitted response that a result carries."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.numerics.box import ArrayTree, Box, flatten, unflatten
from bleaq_jax.numerics.psi import Fit
from bleaq_jax.problem import as_variables
from bleaq_jax.settings import unguarded
from bleaq_jax.text import show


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Psi:
    """The fitted response of the follower around the answer. Call it with an `xu`.

    Attributes:
        low, high: The corners of the region of `xu` in which the fit was tested.
        error: The largest error there in any follower variable, on points left out of the fit.
            Infinite if the run ended before the test.
    """

    low: ArrayTree
    high: ArrayTree
    error: Any
    _fit: Fit
    _boxes: tuple[Box, Box]
    _response: ArrayTree  # at the centre of the fit

    @unguarded
    def __call__(self, xu: Any) -> ArrayTree:
        """The predicted `xl`. An array `xu` may have leading axes."""
        if np.ndim(self.error):
            raise ValueError("this Psi holds many runs; index the Result to pick one")
        upper, lower = self._boxes
        xu, shape = as_variables(xu, "xu"), getattr(self.low, "shape", None)
        batch = np.shape(xu)[: -len(shape)] if shape else ()  # type: ignore[arg-type]
        if flatten(xu).size != np.prod(batch) * upper.low.size:
            raise ValueError(f"xu must have the shape of the leader's bounds, not {xu!r}")
        unit = (flatten(xu).reshape(*batch, -1) - upper.origin) / jnp.where(
            upper.width, upper.width, 1
        )
        # Far beyond its points a cubic is wild, so from there on it goes straight.
        centre, reach = self._fit.centre, 8 * self._fit.reach
        share = reach / jnp.maximum(jnp.max(jnp.abs(unit - centre), -1, keepdims=True), reach)
        change = (self._fit(centre + share * (unit - centre)) - self._fit(centre)) / share
        xl = jnp.clip(flatten(self._response) + change * lower.width, lower.low, lower.high)
        return unflatten(xl, self._response)

    def __repr__(self) -> str:
        return f"Psi(low={show(self.low)}, high={show(self.high)}, error={show(self.error)})"
