"""Whether the follower only approaches its least value, so that no answer is optimal.

A solver on `exp(-y)` ends where the rest is within its tolerance, and every bound holds there. Such
an answer lies on a ray along which f never rises: a direction of recession (Rockafellar, 1970,
section 27). A flat optimum has one too, but there the points at which f has come ever nearer to its
floor crowd towards an edge, and here they keep moving out.

Values are scaled. Three places on each ray lie along the first axis, then come lanes and rays.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import SPREAD, Player
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, finite, largest
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.traced.ranking import fitness

SCREEN = -1.0, 1.0, 8.0  # places on a ray: behind the answer, ahead, and far ahead
HALVINGS = 40  # of the stretch in which f passes a level: enough for an answer that is far out
CROWDED = 0.5  # of the stretch before. Towards the edge of a twelfth power each is shorter


def has_no_optimum(
    lower: Player, point: tuple[Array, Array], value: Array, active: Array, count: int, meter: Meter
) -> tuple[Array, Meter]:
    """In which `active` lanes f falls for ever along one of `count` rays from the answer."""
    xu, xl = (part[:, None] for part in point)

    def examined() -> tuple[Array, Meter]:
        peers = jnp.roll(point[1], 1, axis=0)  # in a check, all lanes have one `xu`
        rays, endless = jax.vmap(partial(_rays_from, lower.box, count=count))(point[1], peers)

        def step(carry: tuple[_Profile, Meter, int]) -> tuple[_Profile, Meter, int]:
            """The first one screens. They share one call site of the formula."""
            profile, meter, number = carry

            def at(meter: Meter, place: Array) -> tuple[Meter, Array]:
                points = xl + place[..., None] * rays
                values, meter = evaluate(lower, xu, points, profile.recedes, meter)
                return meter, fitness(values[..., 0], lower.violation(values))

            meter, values = lax.scan(at, meter, profile.places)
            screened = profile.screened(value[:, None], values, SPREAD * lower.grain)
            profile = choose(jnp.equal(number, 0), screened, profile.narrowed(values))
            return profile, meter, number + 1

        def unfinished(carry: tuple[_Profile, Meter, int]) -> Array:
            profile, _, number = carry
            return jnp.any(profile.recedes & ~profile.falls_on) & (number <= HALVINGS)

        places = jnp.broadcast_to(jnp.array(SCREEN)[:, None, None], (len(SCREEN), *endless.shape))
        first = _Profile(endless & active[:, None], endless & False, places, places, places)
        profile, spent, _ = lax.while_loop(unfinished, step, (first, meter, 0))
        return jnp.any(profile.has_no_bottom, axis=1), spent

    unbounded = jnp.any(lower.box.is_open(jnp.array([[1.0], [-1.0]])))
    return lax.cond(unbounded & jnp.any(active), examined, lambda: (active & False, meter))


def _rays_from(box: Box, xl: Array, peer: Array, count: int) -> tuple[Array, Array]:
    """`count` rays, and which of them no bound ends: the one from zero, the one through the answer
    of another solve, which follows a valley, and those along the variables that are furthest."""
    zero = jnp.clip(-box.origin / jnp.where(box.width > 0, box.width, 1), box.floor, box.ceiling)
    out, apart = xl - zero, xl - peer
    apart = finite(apart * jnp.sign(apart @ out) * largest(out) / largest(apart))
    oblique = jnp.stack([out, apart])
    oblique *= box.is_open(oblique)
    sides = jnp.array([[1.0], [-1.0]])
    ahead = jnp.where(box.is_open(sides), sides * out, -np.inf)
    ahead = jnp.append(ahead, jnp.full(count, -np.inf))
    chosen = jnp.argsort(-ahead)[: count - 2, None]
    axes = jnp.where(chosen < xl.size, 2, -2) * (chosen % xl.size == jnp.arange(xl.size))
    endless = jnp.append(jnp.any(oblique != 0, axis=1), ahead[chosen[:, 0]] > -np.inf)
    return jnp.vstack([oblique, axes * (1 + jnp.abs(out))]), endless


class _Profile(NamedTuple):
    """Where f passes three levels, each far nearer to its floor than the one before."""

    recedes: Array  # f falls towards the answer, and does not rise beyond it
    falls_on: Array  # it is plainly lower still far ahead
    levels: Array
    above: Array  # a place at which f is above each level
    below: Array  # and one at which it is not

    def screened(self, value: Array, values: Array, grain: Array | float) -> "_Profile":
        """Given f at the answer and at `SCREEN`. It is huge where a constraint is broken."""
        behind, ahead, floor = values
        noise = tolerances.ROUNDING() * (1 + jnp.abs(value)) + grain
        height = jnp.minimum(behind - floor, 1)
        recedes = (jnp.maximum(ahead, floor) <= value + noise) & (height > 1e2 * noise**0.75)
        levels = floor + height * (10 * noise / height) ** (np.arange(1, 4)[:, None, None] / 3)
        ends = jnp.ones_like(levels)
        return _Profile(self.recedes & recedes, floor < ahead - noise, levels, -ends, ends)

    @property
    def places(self) -> Array:
        return (self.above + self.below) / 2

    def narrowed(self, values: Array) -> "_Profile":
        """Given f at `places`."""
        places, passed = self.places, values <= self.levels
        return self._replace(
            above=jnp.where(passed, self.above, places), below=jnp.where(passed, places, self.below)
        )

    @property
    def has_no_bottom(self) -> Array:
        before, last = self.below[1] - self.above[0], self.above[2] - self.below[1]
        return self.recedes & (self.falls_on | (last > CROWDED * before))
