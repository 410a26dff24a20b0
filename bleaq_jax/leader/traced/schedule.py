"""What follows a generation: another, a restart, a blurred descent or a check."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.leader import stopping
from bleaq_jax.leader.traced import basins, blurring, closing, restarts
from bleaq_jax.leader.traced.batches import restart_stream, seeks_indifference
from bleaq_jax.leader.traced.closing import SHORT
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics.arrays import choose, take
from bleaq_jax.numerics.traced.ranking import is_feasible

NEVER_FINITE = 20  # generations without a finite value, after which there is none


def with_next_phase(parts: Parts, state: State) -> State:
    endless = closing.runs_away(parts.task, take(state.population, 0))
    state, finished, widely = _weighed(parts, state, endless)
    interim = ~finished & ~widely & _is_due_a_check(parts, state)
    phase = jnp.where(finished | interim, Phase.CHECK.value, Phase.SEARCH.value)
    phase = jnp.where(widely, Phase.RESTART.value, phase)
    if state.blur:
        # After a setback all descents start beside the old elite, so their agreement says little.
        doubted = (state.basins.found > 1) | (state.setbacks > 0) & finished
        due = doubted & (state.blur.left > 0) & ~endless
        phase, interim = jnp.where(due, Phase.BLUR.value, phase), interim & ~due
    second = Phase.INDIFFERENCE if seeks_indifference(parts) else Phase.SEARCH
    phase = jnp.where(state.phase == Phase.SOLVE, second.value, phase)
    return state._replace(phase=phase, interim=interim)


def _weighed(parts: Parts, state: State, endless: Array) -> tuple[State, Array, Array]:
    """Put the generation to the rules of the stop. Also tells whether the search has finished, and
    whether its next generation belongs to a restart."""
    elite, wide = take(state.population, 0), state.restarts
    never_finite = ~state.experience.seen[0] & (state.basins.still > NEVER_FINITE)
    lost = endless | never_finite
    rests, crowded = _has_come_to_rest(parts, state), _is_crowded(state)
    weighs = rests & crowded & (state.phase == Phase.SEARCH) & ~lost
    wide = wide and choose(weighs, restarts.weigh(parts.task, wide, elite), wide)
    # Restarts count only once the last one has been refined, or a repair has come to rest.
    progress = stopping.Progress(
        best=jnp.where(is_feasible(elite.score), elite.score * parts.task.upper.scale[0], jnp.inf),
        hits=state.basins.hits,
        gain_left=jnp.inf,
        covered=False,
        agreed=rests & ~crowded,
        restarts=stopping.Restarts(*(weighs * count for count in (wide.books if wide else ()))),
        work=0.0,
        gained_at=0.0,
    )
    finished = stopping.has_seen_enough(progress) | lost
    state = state._replace(restarts=wide, confirmed=stopping.is_confirmed(progress))
    if not wide:
        return state, finished, jnp.zeros((), bool)
    state, widely = _widen(parts, state, wide, weighs & ~finished)
    return state, finished, widely & ~finished


def _has_come_to_rest(parts: Parts, state: State) -> Array:
    rugged, population = state.experience.ruggedness > 0, state.population
    agreed = state.blur is not None and state.blur.hits(population.xu[0]) == blurring.DESCENTS
    converged = basins.converged(
        parts.task, parts.layout, state.basins, population, rugged, agreed, parts.refinement
    )
    return converged & (state.phase != Phase.RESTART)


def _is_crowded(state: State) -> Array:
    """Whether the leader has so many optima that it takes restarts."""
    if not state.restarts:
        return jnp.zeros((), bool)
    crowded = basins.is_crowded(state.basins, state.experience.ruggedness > 0)
    if state.blur:  # they come first, and may be evidence enough
        hits = state.blur.hits(state.population.xu[0])
        crowded &= (state.blur.left == 0) & (hits < blurring.DESCENTS)
    return crowded | (state.restarts.books.number > 0)


def _is_due_a_check(parts: Parts, state: State) -> Array:
    """A long search may be breeding a mistake, so its elite is checked when its length has doubled.
    That counts from the last repair: a follower that has misled the search once will again."""
    number, meter = state.run.generation + 1, state.run.meter
    length, then = number - state.repaired, state.checked - state.repaired
    doubled = (length >= jnp.maximum(2 * then, SHORT)) & closing.is_long(parts.task, number)
    rugged = (state.experience.ruggedness > 0) & (state.basins.quiet < 4)
    suspect = (number >= 2 * SHORT) | (number == SHORT) & rugged
    return doubled & suspect & (meter.limit - meter.spent > state.reserve)


def _widen(parts: Parts, state: State, wide: restarts.Restarts, due: Array) -> tuple[State, Array]:
    """Begin, go on with or end a restart. Also tells whether the next generation belongs to one."""
    under_way = state.phase == Phase.RESTART
    begun = restarts.begin(wide, due, restart_stream(state))
    ends = under_way & restarts.has_settled(wide)
    # Its end gets one round of descents before the search can finish again.
    counted = state.basins._replace(
        descents=state.basins.descents - ends * parts.layout.refiners,
        quiet=jnp.where(ends, 0, state.basins.quiet),
    )
    return state._replace(restarts=begun, basins=counted), due | (under_way & ~ends)
