"""A BLEAQ step. Every phase sends its work through the same batch of follower solves.

The follower's solver is most of the compiled program, and this way it is compiled once.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.response import Response, solve_followers, unsolved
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
from bleaq_jax.numerics.arrays import choose, join, repeat, strongly_typed, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.result import Status

RESERVE = 6  # the closing check may cost this many times the first generation


def first_state(parts: Parts, run: Run, xu: Array, xl: Array) -> State:
    """A state whose population (`xu`, with starts `xl`) is still to be solved."""
    task, layout = parts.task, parts.layout
    zero, population = jnp.zeros((), int), blank_pair(task, xu, xl)
    archive = Archive(repeat(0 * xu[0], layout.points), repeat(0 * xl[0], layout.points), zero)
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
    task, run = parts.task, state.run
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
    # No lane should flatter the leader with an answer that the elite's own would beat.
    alternatives = join(state.experience.alternatives[:-1], state.population.xl[:1])
    response, meter = solve_followers(
        task,
        batch.brood.xu,
        start,
        alternatives,
        effort,
        randomness.fork(stream, "lower"),
        batch.meter,
    )
    state = state._replace(run=run._replace(meter=meter))
    branches = (
        lambda: _absorb(parts, state, batch, response),
        lambda: closing.after_check(parts, state, response),
        lambda: _out_of_budget(state),
    )
    state = lax.switch(jnp.where(meter.refused, 2, phase == Phase.CHECK), branches)
    return strongly_typed(state._replace(run=record(state.run, take(state.population, 0))))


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


def _absorb(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    """Learn from a batch that was not a check."""
    task, phase = parts.task, state.phase
    validating, answered = phase == Phase.VALIDATE, batch.active & (response.violation == 0)
    scores, elite = jnp.where(answered, response.score, jnp.inf), state.population.score[0]
    state = state._replace(
        experience=experience.learn(task, state.experience, response, batch.active),
        archive=state.archive.add(batch.brood.xu, response.solved.xl, answered),
        basins=basins.with_kinks(state.basins, scores, response.solved.smooth, elite),
    )
    state = _learn(parts, state, batch, response)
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
