"""The test of `judge/recession.py`, for a batch of answers."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import SPREAD, Player
from bleaq_jax.judge.recession import HALVINGS, SCREEN, Profile, rays_from
from bleaq_jax.numerics.traced.ranking import fitness


def has_no_optimum(
    lower: Player, point: tuple[Array, Array], value: Array, active: Array, count: int, meter: Meter
) -> tuple[Array, Meter]:
    """In which `active` lanes f falls for ever along one of `count` rays from the answer."""
    xu, xl = (part[:, None] for part in point)

    def examined() -> tuple[Array, Meter]:
        peers = jnp.roll(point[1], 1, axis=0)  # in a check, all lanes have one `xu`
        rays, endless = jax.vmap(partial(rays_from, lower.box, count=count))(point[1], peers)

        def along(places: Array, wanted: Array, meter: Meter) -> tuple[Array, Meter]:
            def at(meter: Meter, place: Array) -> tuple[Meter, Array]:
                values, meter = evaluate(lower, xu, xl + place[..., None] * rays, wanted, meter)
                return meter, fitness(values[..., 0], lower.violation(values))

            meter, found = lax.scan(at, meter, jnp.moveaxis(places, -1, 0))
            return jnp.moveaxis(found, 0, -1), meter

        def halve(carry: tuple[Profile, Meter, int]) -> tuple[Profile, Meter, int]:
            profile, meter, number = carry
            values, meter = along(profile.places, profile.recedes, meter)
            return profile.narrowed(values), meter, number + 1

        def unfinished(carry: tuple[Profile, Meter, int]) -> Array:
            profile, _, number = carry
            return jnp.any(profile.recedes & ~profile.falls_on) & (number < HALVINGS)

        endless &= active[:, None]
        screened, spent = along(jnp.tile(SCREEN, (*endless.shape, 1)), endless, meter)
        profile = Profile.of(value[:, None], screened, SPREAD * lower.grain)
        profile = profile._replace(recedes=profile.recedes & endless)
        profile, spent, _ = lax.while_loop(unfinished, halve, (profile, spent, 0))
        return jnp.any(profile.has_no_bottom, axis=1), spent

    unbounded = jnp.any(lower.box.is_open(1) | lower.box.is_open(-1))
    return lax.cond(unbounded & jnp.any(active), examined, lambda: (active & False, meter))
