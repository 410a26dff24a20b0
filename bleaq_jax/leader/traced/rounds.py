"""A BLEAQ step. Every phase sends its work through the same batch of follower solves.

The follower's solver is most of the compiled program, and this way it is compiled once. A step
has four `STAGES` of like size, which can be compiled side by side.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.response import Effort, Response, solve_followers, unsolved
from bleaq_jax.follower.traced.surrogate import Start
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.leader.traced import (
    basins,
    batches,
    blurring,
    closing,
    experience,
    generation,
    refinement,
    restarts,
    schedule,
)
from bleaq_jax.leader.traced.archive import Archive
from bleaq_jax.leader.traced.bookkeeping import Pair, Run, blank_pair, record
from bleaq_jax.leader.traced.generation import Batch
from bleaq_jax.leader.traced.reduced import reduce
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.arrays import choose, join, once, repeat, strongly_typed, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.result import Status

RESERVE = 6  # the closing check may cost this many times the first generation


class Order(NamedTuple):
    """A step's follower solves, and the run and the phase that ask for them."""

    run: Run
    phase: Array
    batch: Batch
    start: Start
    effort: Effort


class Delivery(NamedTuple):
    response: Response
    meter: Meter


def first_state(parts: Parts, run: Run, xu: Array, xl: Array) -> State:
    """A state whose population (`xu`, with starts `xl`) is still to be solved."""
    task, layout = parts.task, parts.layout
    zero, population = jnp.zeros((), int), blank_pair(task, xu, xl)
    inputs, targets = (jnp.zeros((layout.points, player.dim)) for player in task)
    archive = Archive(inputs, targets, zero)
    blank = psi.blank(layout.form, *archive[:2])
    blur = (
        blurring.unbegun(task, layout.lanes, randomness.fork(run.stream, "blur"))
        if parts.blurs
        else None
    )
    state = State(
        run=run,
        phase=zero + Phase.SOLVE.value,
        population=population,
        archive=archive,
        psi=blank,
        trusted=jnp.zeros((), bool),
        refiners=_idle_refiners(parts, run, population, blank) if parts.refinement else None,
        basins=basins.no_basins(task.upper.dim),
        restarts=restarts.no_restarts(task.upper.dim) if layout.wide else None,
        blur=blur,
        experience=experience.inexperience(task, layout.lanes),
        interim=jnp.zeros((), bool),
        repaired=zero,
        checked=zero,
        refuted=jnp.zeros((), bool),
        confirmed=jnp.zeros((), bool),
        setbacks=zero,
        reserve=run.limits.evaluations // 2,
        radius=jnp.zeros(()),
        validated=zero,
        settled_by=jnp.zeros(3, int),
    )
    return strongly_typed(state)


def step(parts: Parts, state: State) -> State:
    """Solve one batch of followers for the current phase, and act on the answers."""
    known: list[Any] = [once(state)]
    for stage in STAGES:  # with barriers, XLA rounds as it does when they are compiled apart
        known.append(once(stage(parts, *known)))
    return known[-1]


def _order(parts: Parts, state: State) -> Order:
    run = state.run
    cut = jnp.where(run.generation >= run.limits.generations, Status.BUDGET_SPENT.value, run.cut)
    cut = jnp.where(state.phase < Phase.CHECK, cut, run.cut)
    closing_now = (cut != Status.RUNNING) & (state.phase < Phase.CHECK)
    phase = jnp.where(closing_now, Phase.CHECK.value, state.phase)
    limit = run.limits.evaluations - (phase < Phase.CHECK) * state.reserve
    run = run._replace(
        cut=cut, rounds=run.rounds + 1, meter=run.meter._replace(limit=limit, refused=run.done)
    )
    state, stream = state._replace(run=run, phase=phase), randomness.fork(run.stream, run.rounds)

    batch = batches.propose(parts, state, randomness.fork(stream, "leader"))
    start, effort = batches.prepare(parts, state, batch, randomness.fork(stream, "starts"))
    return strongly_typed(Order(run, phase, batch, start, effort))


def _solve(parts: Parts, state: State, order: Order) -> Delivery:
    run, _, batch, start, effort = order
    stream = randomness.fork(randomness.fork(run.stream, run.rounds), "lower")
    # No lane should flatter the leader with an answer that the elite's own would beat.
    alternatives = join(state.experience.alternatives[:-1], state.population.xl[:1])
    solved = solve_followers(
        parts.task, batch.brood.xu, start, alternatives, effort, stream, batch.meter
    )
    return strongly_typed(Delivery(*solved))


def _absorb(parts: Parts, state: State, order: Order, delivery: Delivery) -> State:
    """Learn from a batch, unless it was a check or the budget cut it off."""
    task, batch, (response, meter) = parts.task, order.batch, delivery
    state = state._replace(run=order.run._replace(meter=meter), phase=order.phase)

    def absorbed() -> State:
        answered = batch.active & (response.violation == 0)
        scores, elite = jnp.where(answered, response.score, jnp.inf), state.population.score[0]
        noted = state._replace(
            experience=experience.learn(task, state.experience, response, batch.active),
            archive=state.archive.add(batch.brood.xu, response.solved.xl, answered),
            basins=basins.with_kinks(state.basins, scores, response.solved.smooth, elite),
        )
        return _learn(parts, noted, batch, response)

    aside = meter.refused | (order.phase == Phase.CHECK)
    return strongly_typed(lax.cond(aside, lambda: state, absorbed))


def _conclude(parts: Parts, _: State, order: Order, delivery: Delivery, state: State) -> State:
    response, meter = delivery
    branches = (
        lambda: _go_on(parts, state, order, response),
        lambda: closing.after_check(parts, state, response),
        lambda: _out_of_budget(state),
    )
    after = lax.switch(jnp.where(meter.refused, 2, order.phase == Phase.CHECK), branches)
    return strongly_typed(after._replace(run=record(after.run, take(after.population, 0))))


# Each takes the state, and what all earlier ones have returned.
STAGES: tuple[Any, ...] = _order, _solve, _absorb, _conclude
BY_PHASE = _order, _absorb  # these leave out what `Parts.phases` does not need


def _idle_refiners(parts: Parts, run: Run, population: Pair, fit: psi.Fit) -> refinement.Refiner:
    task, layout = parts.task, parts.layout

    def refiners() -> refinement.Refiner:
        pair = take(population, slice(layout.refiners))
        response, none = unsolved(task, pair.xl), pair.score < 0
        reduced, _ = reduce(
            task, layout.explicit, pair.xu, response, fit, none, none[0], none, run.meter
        )
        return jax.vmap(partial(refinement.start, task))(pair, reduced)

    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(refiners))


def _go_on(parts: Parts, state: State, order: Order, response: Response) -> State:
    """After a batch that was not a check."""
    phase, batch, validating = order.phase, order.batch, order.phase == Phase.VALIDATE
    aside = validating | (phase == Phase.BLUR)  # their points are not meant to be good
    state = lax.cond(aside, lambda: state, lambda: _next_generation(parts, state, batch, response))
    state = _with_psi(parts, state, generation.pairs_of(batch.brood.xu, response), validating)
    return choose(validating, closing.after_validation(parts, state, batch.active), state)


def _learn(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    """Move whatever the batch was solved for: the refiners, a restart or the blurred descents."""

    def adapt(wide: restarts.Restarts) -> State:
        chosen = restarts.to_solve(batch.predicted, parts.layout.lanes)
        stream = batches.restart_stream(state)
        wide = restarts.adapt(wide, batch.predicted, chosen, response.score, stream)
        return state._replace(restarts=wide)

    learners = {Phase.SEARCH: partial(generation.refine, parts, state, batch, response)}
    if state.restarts:
        learners[Phase.RESTART] = partial(adapt, state.restarts)
    if state.blur and state.refiners:
        learners[Phase.BLUR] = partial(
            generation.descend_blurred, parts, state, state.blur, state.refiners, batch, response
        )
    learners = {phase: own for phase, own in learners.items() if phase in parts.phases}
    number = sum(i * (state.phase == own) for i, own in enumerate(learners, 1))
    return lax.switch(number, [lambda: state, *learners.values()])


def _with_psi(parts: Parts, state: State, latest: Pair, validating: Array) -> State:
    """Fit Ψ around the elite; during a restart, around the best of the `latest` offspring."""
    archive = state.archive
    centre = choose(validating, state.run.champion, take(state.population, 0))
    centre = choose(state.phase == Phase.RESTART, take(latest, jnp.argmin(latest.score)), centre)
    fit = psi.fit(parts.layout.form, *archive[:2], archive.valid, centre.xu, centre.xl)
    return state._replace(psi=choose(archive.collapsed(centre.xu) & ~validating, state.psi, fit))


def _next_generation(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    """Select, and choose what the next batch is for."""
    run, newcomers = state.run, generation.pairs_of(batch.brood.xu, response)
    newcomers = newcomers._replace(score=jnp.where(batch.active, newcomers.score, jnp.inf))
    known = basins.calibrated(parts.task, state.basins, newcomers.score)
    state = state._replace(basins=choose(state.phase == Phase.SOLVE, known, state.basins))
    state = generation.select(parts, _without_stale_members(parts, state), newcomers)
    state = schedule.with_next_phase(parts, state)
    reserve = RESERVE * jnp.minimum(run.meter.spent, state.reserve // RESERVE)
    return state._replace(
        run=run._replace(generation=run.generation + 1),
        reserve=jnp.where(run.generation == 0, reserve, state.reserve),
    )


def _without_stale_members(parts: Parts, state: State) -> State:
    """A population that has been solved again keeps nothing of its old values but the champion,
    and refiners start anew after that or after a restart."""
    solving, lane = state.phase == Phase.SOLVE, jnp.arange(parts.layout.lanes)
    champion = repeat(state.run.champion, lane.size)
    champion = champion._replace(score=jnp.where(lane == 0, champion.score, jnp.inf))
    state = state._replace(population=choose(solving, champion, state.population))
    if not state.refiners:
        return state
    running = state.refiners.running & ~solving & (state.phase != Phase.RESTART)
    return state._replace(refiners=state.refiners._replace(running=running))


def _out_of_budget(state: State) -> State:
    """Drop a batch that the budget cut off. The reserve pays for a check; then the run ends."""
    run = state.run
    cut = jnp.where(run.cut == Status.RUNNING, Status.BUDGET_SPENT.value, run.cut)
    done = run.done | (state.phase >= Phase.CHECK)
    status = jnp.where(done & (run.status == Status.RUNNING), cut, run.status)
    return state._replace(
        run=run._replace(cut=cut, done=done, status=status),
        radius=jnp.where(run.done, state.radius, 0),
    )
