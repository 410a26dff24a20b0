"""A BLEAQ step. Every phase sends its work through the same batch of follower solves.

The follower's solver is most of the compiled program, and this way it is compiled once.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.check import check_effort, check_starts, within
from bleaq_jax.follower.traced.response import Effort, Response, solve_followers, unsolved
from bleaq_jax.follower.traced.surrogate import Start
from bleaq_jax.leader import stopping
from bleaq_jax.leader.traced import (
    basins,
    blurring,
    closing,
    experience,
    generation,
    refinement,
    restarts,
)
from bleaq_jax.leader.traced.archive import Archive
from bleaq_jax.leader.traced.bookkeeping import Run, blank_pair, record
from bleaq_jax.leader.traced.breeding import Brood, explore
from bleaq_jax.leader.traced.generation import Batch
from bleaq_jax.leader.traced.indifference import find_indifference
from bleaq_jax.leader.traced.reduced import reduce
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.arrays import choose, join, repeat, strongly_typed, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import is_feasible
from bleaq_jax.result import Status

INDIFFERENCE_UP_TO = 32  # variables in all; beyond, a random line is unlikely to meet a useful tie
EXPENSIVE_INDIFFERENCE_UP_TO = 4  # beyond, a run that saves evaluations tries only a few lines
NEVER_FINITE = 20  # generations without a finite value, after which there is none
RESERVE = 6  # the closing check may cost this many times the first generation


def first_state(parts: Parts, run: Run, xu: Array, xl: Array) -> State:
    """A state whose population (`xu`, with starts `xl`) is still to be solved."""
    task, layout = parts.task, parts.layout
    zero, population = jnp.zeros((), int), blank_pair(task, xu, xl)
    archive = Archive(repeat(0 * xu[0], layout.points), repeat(0 * xl[0], layout.points), zero)
    blank = psi.blank(layout.form, *archive[:2])
    refiners = None
    if parts.refinement:

        def refiner_types() -> Any:
            pair = take(population, slice(layout.refiners))
            response, none = unsolved(task, pair.xl), pair.score < 0
            reduced, _ = reduce(
                task, layout.explicit, pair.xu, response, blank, none, none[0], none, run.meter
            )
            return jax.vmap(lambda *lane: refinement.start(task, *lane))(pair, reduced)

        refiners = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype), jax.eval_shape(refiner_types)
        )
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
        refiners=refiners,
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

    batch = _propose(parts, state, randomness.fork(stream, "leader"))
    start, effort = _prepare(parts, state, batch, randomness.fork(stream, "starts"))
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


def _propose(parts: Parts, state: State, stream: Array) -> Batch:
    task, population, meter = parts.task, state.population, state.run.meter
    lanes = parts.layout.lanes
    everyone = jnp.ones(lanes, bool)

    def plain(xu: Array, xl: Array, active: Array = everyone, meter: Any = meter) -> Batch:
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

    def restart() -> Batch:
        return generation.propose_widely(parts, state, _restart_stream(state), meter)

    def blur() -> Batch:
        xu = blurring.points(task, state.blur, lanes, stream)
        return plain(xu, generation.foresee(parts, state, xu).copied)

    ties = indifference if _seeks_indifference(parts) else solve
    wide = restart if parts.layout.wide else solve
    blurred = blur if parts.blurs else solve
    return lax.switch(state.phase, (solve, ties, search, wide, blurred, check, validation))


def _restart_stream(state: State) -> Array:
    return randomness.fork(randomness.fork(state.run.stream, "restart"), state.run.rounds)


def _seeks_indifference(parts: Parts) -> bool:
    return parts.task.upper.dim + parts.task.lower.dim <= INDIFFERENCE_UP_TO


def _prepare(parts: Parts, state: State, batch: Batch, stream: Array) -> tuple[Start, Effort]:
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
    if parts.surrogates and parts.refinement:
        leading = state.refiners.best <= state.population.score[-1]
        breeding = (state.phase >= Phase.SEARCH) & (state.phase < Phase.CHECK)
        leading &= state.phase != Phase.BLUR
        awaited = ~breeding | jnp.pad(leading, (0, lanes - leading.size))
    effort = effort._replace(
        awaited=awaited, probes_leaps=state.setbacks > 0, surrogates=jnp.asarray(parts.surrogates)
    )
    start = Start(batch.start, known.metric, known.cold | checking | thorough | indifference)
    if not parts.warm_starts:
        anywhere = task.lower.box.scatter(randomness.uniform(stream, start.xl.shape), start.xl)
        start = Start(
            choose(checking | thorough, start.xl, anywhere), known.metric, jnp.ones(lanes, bool)
        )
    check = within(task, check_effort(task, lanes, known.has_alternatives), batch.meter)
    return start, choose(checking, check, effort)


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
    learners = {Phase.SEARCH: generation.refine}
    if parts.layout.wide:
        learners[Phase.RESTART] = _adapt
    if parts.blurs:
        learners[Phase.BLUR] = generation.descend_blurred
    branches = [partial(learn, parts, state, batch, response) for learn in learners.values()]
    number = sum(i * (phase == own) for i, own in enumerate(learners, 1))
    state = lax.switch(number, [lambda: state, *branches])
    aside = validating | (phase == Phase.BLUR)  # their points are not meant to be good
    state = lax.cond(aside, lambda: state, lambda: _next_generation(parts, state, batch, response))
    centre, archive = (
        choose(validating, state.run.champion, take(state.population, 0)),
        state.archive,
    )
    # During a restart Ψ follows the offspring, not the elite.
    latest = generation.pairs_of(batch.brood.xu, response)
    centre = choose(state.phase == Phase.RESTART, take(latest, jnp.argmin(latest.score)), centre)
    fit = psi.fit(parts.layout.form, *archive[:2], archive.valid, centre.xu, centre.xl)
    state = state._replace(psi=choose(archive.collapsed(centre.xu) & ~validating, state.psi, fit))
    return choose(validating, closing.after_validation(parts, state, batch.active), state)


def _adapt(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    chosen, stream = restarts.to_solve(batch.predicted, parts.layout.lanes), _restart_stream(state)
    return state._replace(
        restarts=restarts.adapt(state.restarts, batch.predicted, chosen, response.score, stream)
    )


def _next_generation(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    """Select, and choose what the next batch is for."""
    run, newcomers = state.run, generation.pairs_of(batch.brood.xu, response)
    newcomers = newcomers._replace(score=jnp.where(batch.active, newcomers.score, jnp.inf))
    known = basins.calibrated(parts.task, state.basins, newcomers.score)
    state = state._replace(basins=choose(state.phase == Phase.SOLVE, known, state.basins))
    state = generation.select(parts, _without_stale_members(parts, state), newcomers)
    state, finished, widely = _weighed(parts, state)
    interim = ~finished & ~widely & _is_due_a_check(parts, state)
    phase = jnp.where(finished | interim, Phase.CHECK.value, Phase.SEARCH.value)
    phase = jnp.where(widely, Phase.RESTART.value, phase)
    if parts.blurs:
        due = (
            (state.basins.found > 1)
            & (state.blur.left > 0)
            & ~closing.runs_away(take(state.population, 0))
        )
        phase, interim = jnp.where(due, Phase.BLUR.value, phase), interim & ~due
    second = Phase.INDIFFERENCE if _seeks_indifference(parts) else Phase.SEARCH
    reserve = RESERVE * jnp.minimum(run.meter.spent, state.reserve // RESERVE)
    return state._replace(
        run=run._replace(generation=run.generation + 1),
        phase=jnp.where(state.phase == Phase.SOLVE, second.value, phase),
        interim=interim,
        reserve=jnp.where(run.generation == 0, reserve, state.reserve),
    )


def _without_stale_members(parts: Parts, state: State) -> State:
    """A population that has been solved again keeps nothing of its old values but the champion,
    and refiners start anew after that or after a restart."""
    solving, lane = state.phase == Phase.SOLVE, jnp.arange(parts.layout.lanes)
    champion = repeat(state.run.champion, lane.size)
    champion = champion._replace(score=jnp.where(lane == 0, champion.score, jnp.inf))
    state = state._replace(population=choose(solving, champion, state.population))
    if not parts.refinement:
        return state
    running = state.refiners.running & ~solving & (state.phase != Phase.RESTART)
    return state._replace(refiners=state.refiners._replace(running=running))


def _weighed(parts: Parts, state: State) -> tuple[State, Array, Array]:
    """Put the generation to the rules of the stop. Also tells whether the search has finished, and
    whether its next generation belongs to a restart."""
    elite, wide = take(state.population, 0), state.restarts
    lost = closing.runs_away(elite) | ~state.experience.seen[0] & (
        state.basins.still > NEVER_FINITE
    )
    rests, crowded = _has_come_to_rest(parts, state), _is_crowded(parts, state)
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
    state, widely = _widen(parts, state, weighs & ~finished)
    return state, finished, widely & ~finished


def _has_come_to_rest(parts: Parts, state: State) -> Array:
    rugged, population = state.experience.ruggedness > 0, state.population
    agreed = parts.blurs and state.blur.hits(population.xu[0]) == blurring.DESCENTS
    converged = basins.converged(
        parts.task, parts.layout, state.basins, population, rugged, agreed, parts.refinement
    )
    return converged & (state.phase != Phase.RESTART)


def _is_crowded(parts: Parts, state: State) -> Array:
    """Whether the leader has so many optima that it takes restarts."""
    if not parts.layout.wide:
        return jnp.zeros((), bool)
    crowded = basins.is_crowded(state.basins, state.experience.ruggedness > 0)
    if parts.blurs:  # they come first, and may be evidence enough
        hits = state.blur.hits(state.population.xu[0])
        crowded &= (state.blur.left == 0) & (hits < blurring.DESCENTS)
    return crowded | (state.restarts.books.number > 0)


def _is_due_a_check(parts: Parts, state: State) -> Array:
    """A long search may be breeding a mistake, so its elite is checked when its length doubles."""
    number, meter = state.run.generation + 1, state.run.meter
    doubled = (number & (number - 1) == 0) & (number >= (64 if parts.task.expensive else 16))
    suspect = (number > 16) | (state.experience.ruggedness > 0) & (state.basins.quiet < 4)
    return doubled & suspect & (meter.spent < meter.limit // 2)  # the rest is for the closing check


def _widen(parts: Parts, state: State, due: Array) -> tuple[State, Array]:
    """Begin, go on with or end a restart. Also tells whether the next generation belongs to one."""
    under_way = state.phase == Phase.RESTART
    begun = restarts.begin(state.restarts, due, _restart_stream(state))
    ends = under_way & restarts.has_settled(state.restarts)
    # Its end gets one round of descents before the search can finish again.
    counted = state.basins._replace(
        descents=state.basins.descents - ends * parts.layout.refiners,
        quiet=jnp.where(ends, 0, state.basins.quiet),
    )
    return state._replace(restarts=begun, basins=counted), due | (under_way & ~ends)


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
