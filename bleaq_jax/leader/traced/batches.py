"""The batch of follower solves that each phase asks for: where they are, and how hard they try."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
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
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.arrays import choose, repeat
from bleaq_jax.numerics.traced import randomness

INDIFFERENCE_UP_TO = 32  # variables in all; beyond, a random line is unlikely to meet a useful tie
EXPENSIVE_INDIFFERENCE_UP_TO = 4  # beyond, a run that saves evaluations tries only a few lines

# For a follower that is solved from samples:
FEWEST_SOLVED = 3  # members at each end of a population: the guess or the best, and the corners
SPARE_DIGITS = 2e-2  # of the error that the last Ψ may have: how closely its points are solved


def propose(parts: Parts, state: State, stream: Array) -> Batch:
    task, population, meter = parts.task, state.population, state.run.meter
    lanes = parts.layout.lanes
    everyone, nowhere = jnp.ones(lanes, bool), jnp.full(lanes, -jnp.inf, float)
    small = task.upper.dim + task.lower.dim <= EXPENSIVE_INDIFFERENCE_UP_TO

    def plain(xu: Array, xl: Array, active: Array = everyone, meter: Meter = meter) -> Batch:
        return Batch(Brood(xu, xl, xl), xl, active, meter, generation.unranked(parts), nowhere)

    def solve() -> Batch:
        # A population that has bred a mistake is too narrow to find its way alone.
        fresh = (state.run.generation > 0) & (jnp.arange(lanes) >= lanes // 2)
        xu = explore(task, population.xu[0], lanes, stream)
        # Cold solves from samples are the dearest of a run. Unsolved members serve as parents.
        lane, few = jnp.arange(lanes), max(FEWEST_SOLVED, lanes // 5)
        wanted = (lane < few) | (lane >= lanes - few) | (small or task.lower.exact)
        return plain(choose(fresh, xu, population.xu), population.xl, wanted)

    def indifference() -> Batch:
        wanted = everyone if small or not task.expensive else jnp.arange(lanes) // 2 == 1
        alternatives = state.experience.alternatives
        found = find_indifference(task, population, alternatives, wanted, stream, meter)
        # Two responses that are equally bad show no tie.
        spared = task.expensive & ~state.experience.ties
        tied_at = jnp.where(spared, found[4] - task.material, nowhere)
        return plain(*found[:4])._replace(tied_at=tied_at)

    def check() -> Batch:
        return plain(
            repeat(population.xu[0], lanes), check_starts(task, population.xl[0], lanes, stream)
        )

    def validation() -> Batch:
        xu, active = closing.validation_points(parts, state, stream)
        centre = state.run.champion
        change = jnp.subtract(*state.psi(jnp.stack([xu, repeat(centre.xu, lanes)])))
        useful = (state.trusted | (state.validated > 0)) & parts.psi
        return plain(xu, task.lower.box.clip(centre.xl + useful * change), active)

    def search() -> Batch:
        return generation.propose(parts, state, stream, meter)._replace(tied_at=nowhere)

    def restart(wide: restarts.Restarts) -> Batch:
        batch = generation.propose_widely(parts, state, wide, restart_stream(state), meter)
        return batch._replace(tied_at=nowhere)

    def blur(descents: blurring.Blur) -> Batch:
        xu = blurring.points(task, descents, lanes, stream)
        return plain(xu, generation.foresee(parts, state, xu).copied)

    ways: dict[Phase, Any] = {
        Phase.SOLVE: solve,
        Phase.INDIFFERENCE: seeks_indifference(parts) and indifference,
        Phase.SEARCH: search,
        Phase.RESTART: state.restarts and partial(restart, state.restarts),
        Phase.BLUR: state.blur and partial(blur, state.blur),
        Phase.CHECK: check,
        Phase.VALIDATE: validation,
    }
    phases = [phase for phase in parts.phases if ways[phase]]
    number = jnp.argmax(state.phase == np.array(phases, np.int32))
    return lax.switch(number, [ways[phase] for phase in phases])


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
        awaited=awaited,
        probes_leaps=state.setbacks > 0,
        surrogates=jnp.asarray(parts.surrogates),
        tied_at=batch.tied_at,
        enough=jnp.where(validating & (not task.lower.exact), SPARE_DIGITS * psi.TEST_ERROR, 0.0),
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
