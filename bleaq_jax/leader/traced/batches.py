"""The batch of follower solves that each phase asks for: where they are, and how hard they try."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.check import check_effort, check_starts, within
from bleaq_jax.follower.traced.response import Effort
from bleaq_jax.follower.traced.surrogate import Start
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.leader.traced import blurring, closing, experience, generation, restarts
from bleaq_jax.leader.traced.breeding import Brood, explore
from bleaq_jax.leader.traced.generation import Batch
from bleaq_jax.leader.traced.indifference import find_indifference
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics.arrays import choose, repeat
from bleaq_jax.numerics.traced import randomness

INDIFFERENCE_UP_TO = 32  # variables in all; beyond, a random line is unlikely to meet a useful tie
EXPENSIVE_INDIFFERENCE_UP_TO = 4  # beyond, a run that saves evaluations tries only a few lines


def propose(parts: Parts, state: State, stream: Array) -> Batch:
    task, population, meter = parts.task, state.population, state.run.meter
    lanes = parts.layout.lanes
    everyone = jnp.ones(lanes, bool)

    def plain(xu: Array, xl: Array, active: Array = everyone, meter: Meter = meter) -> Batch:
        return Batch(Brood(xu, xl, xl), xl, active, meter, generation.unranked(parts))

    def solve() -> Batch:
        # A population that has bred a mistake is too narrow to find its way alone.
        fresh = (state.run.generation > 0) & (jnp.arange(lanes) >= lanes // 2)
        xu = explore(task, population.xu[0], lanes, stream)
        return plain(choose(fresh, xu, population.xu), population.xl)

    def indifference() -> Batch:
        small = task.upper.dim + task.lower.dim <= EXPENSIVE_INDIFFERENCE_UP_TO
        wanted = everyone if small or not task.expensive else jnp.arange(lanes) // 2 == 1
        return plain(
            *find_indifference(
                task, population, state.experience.alternatives, wanted, stream, meter
            )
        )

    def check() -> Batch:
        return plain(
            repeat(population.xu[0], lanes), check_starts(task, population.xl[0], lanes, stream)
        )

    def validation() -> Batch:
        xu, active = closing.validation_points(parts, state, stream)
        centre = state.run.champion
        change = jnp.subtract(*state.psi(jnp.stack([xu, repeat(centre.xu, lanes)])))
        return plain(
            xu, task.lower.box.clip(centre.xl + (state.trusted & parts.psi) * change), active
        )

    def search() -> Batch:
        return generation.propose(parts, state, stream, meter)

    def restart(wide: restarts.Restarts) -> Batch:
        return generation.propose_widely(parts, state, wide, restart_stream(state), meter)

    def blur(descents: blurring.Blur) -> Batch:
        xu = blurring.points(task, descents, lanes, stream)
        return plain(xu, generation.foresee(parts, state, xu).copied)

    ties = indifference if seeks_indifference(parts) else solve
    wide = partial(restart, state.restarts) if state.restarts else solve
    blurred = partial(blur, state.blur) if state.blur else solve
    return lax.switch(state.phase, (solve, ties, search, wide, blurred, check, validation))


def prepare(parts: Parts, state: State, batch: Batch, stream: Array) -> tuple[Start, Effort]:
    """Where each follower solve starts, and how hard it tries."""
    task, known, lanes = parts.task, state.experience, parts.layout.lanes
    checking, indifference = state.phase == Phase.CHECK, state.phase == Phase.INDIFFERENCE
    thorough = (state.phase == Phase.SOLVE) | (indifference & (known.ruggedness > 0))
    # Only a lane that could change the outcome is worth more than its warm start.
    bar = jnp.where(jnp.arange(lanes) < parts.layout.refiners, jnp.inf, state.population.score[0])
    validating = state.phase == Phase.VALIDATE
    number, bar = (
        jnp.where(validating, 1, state.run.generation),
        jnp.where(validating, -jnp.inf, bar),
    )
    known = known._replace(ties=known.ties | indifference)
    effort = experience.effort_for(task, known, batch.active, thorough, number, bar)
    # One lane in a hostile corner would hold up all. Only the leading refiners may do that.
    awaited = jnp.ones(lanes, bool)
    if parts.surrogates and state.refiners:
        leading = state.refiners.best <= state.population.score[-1]
        breeding = (state.phase >= Phase.SEARCH) & (state.phase < Phase.CHECK)
        leading &= state.phase != Phase.BLUR
        awaited = ~breeding | jnp.pad(leading, (0, lanes - leading.size))
    effort = effort._replace(
        awaited=awaited, probes_leaps=state.setbacks > 0, surrogates=jnp.asarray(parts.surrogates)
    )
    start = Start(batch.start, known.metric, known.cold | checking | thorough | indifference)
    start = start._replace(multipliers=known.multipliers)
    if not parts.warm_starts:
        anywhere = task.lower.box.scatter(randomness.uniform(stream, start.xl.shape), start.xl)
        start = Start(
            choose(checking | thorough, start.xl, anywhere), known.metric, jnp.ones(lanes, bool)
        )
    check = within(task, check_effort(task, lanes, known.has_alternatives), batch.meter)
    return start, choose(checking, check, effort)


def restart_stream(state: State) -> Array:
    return randomness.fork(randomness.fork(state.run.stream, "restart"), state.run.rounds)


def seeks_indifference(parts: Parts) -> bool:
    return parts.task.upper.dim + parts.task.lower.dim <= INDIFFERENCE_UP_TO
