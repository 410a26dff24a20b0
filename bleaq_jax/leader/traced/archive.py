"""The latest solved pairs, and the predictions made from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.leader.traced.layout import NEIGHBOURS
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import join, largest, take
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.psi import Fit


class Archive(NamedTuple):
    """A ring of pairs. Only solved followers enter: a prediction is never an answer."""

    xu: Array  # (points, n)
    xl: Array  # (points, m)
    added: Array  # so far

    @property
    def valid(self) -> Array:
        return jnp.arange(self.xu.shape[0]) < self.added

    def add(self, xu: Array, xl: Array, wanted: Array) -> "Archive":
        """Of more pairs than fit, the first are kept."""
        size, place = self.xu.shape[0], jnp.cumsum(wanted) - 1
        wanted &= place < size
        slots = jnp.where(wanted, (self.added + place) % size, size)
        xu, xl = (
            old.at[slots].set(new, mode="drop") for old, new in ((self.xu, xu), (self.xl, xl))
        )
        return Archive(xu, xl, self.added + jnp.sum(wanted))

    def collapsed(self, centre: Array) -> Array:
        """Whether so many pairs are near-copies of `centre` that a fit would show their noise."""
        copies = self.valid & (largest(self.xu - centre) < tolerances.PIVOT())
        return 4 * jnp.sum(copies) > self.valid.size

    def holds_still(self, xu: Array, xl: Array) -> Array:
        """Which rows of `xl` have stayed the answer while each variable of `xu` moved."""
        near = tolerances.ON_A_KINK()
        same = self.valid & (largest(xl[:, None] - self.xl) < near)
        moved = jnp.abs(xu[:, None] - self.xu) > near**0.5
        return jnp.all(jnp.any(same[..., None] & moved, axis=1), axis=1)

    def cleared(self) -> "Archive":
        return self._replace(added=0 * self.added)


def closest(archive: Archive, population: Pair, xu: Array) -> tuple[Array, Array]:
    """The nearest solved pair to each row of `xu`."""
    population = take(population, slice(NEIGHBOURS))
    known = join((population.xu, population.xl), (archive.xu, archive.xl))
    valid = jnp.concatenate([jnp.isfinite(population.cost), archive.valid])
    distance = jnp.sum((xu[:, None] - known[0]) ** 2, axis=-1)
    return take(known, jnp.argmin(jnp.where(valid, distance, jnp.inf), axis=1))


def predict(box: Box, psi: Fit, anchor: tuple[Array, Array], xu: Array) -> Array:
    """Ψ's change from a solved `anchor`, so that the error vanishes as `xu` nears that pair."""
    change = jnp.subtract(*psi(jnp.stack([xu, anchor[0]])))
    within = jnp.linalg.norm(xu - psi.centre, axis=-1, keepdims=True) < 8 * psi.reach
    return shifted(box, anchor[1], jnp.where(within, change, 0))


def shifted(box: Box, xl: Array, change: Array) -> Array:
    """Move, but stop short of the bounds, where functions tend to blow up."""
    change = jnp.where(jnp.isfinite(change), change, 0)
    near = jnp.clip(change, 0.9 * (box.floor - xl), 0.9 * (box.ceiling - xl))
    return box.clip(xl + jnp.where(jnp.abs(change) < 1e-3, change, near))
