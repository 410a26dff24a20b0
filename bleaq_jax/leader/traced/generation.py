"""One generation of the leader: which followers to solve, and what to make of their answers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.response import Pass, Response
from bleaq_jax.functions.evaluation import Meter
from bleaq_jax.leader.traced import basins, blurring, refinement, restarts
from bleaq_jax.leader.traced.archive import closest, predict, shifted
from bleaq_jax.leader.traced.bookkeeping import Pair
from bleaq_jax.leader.traced.breeding import Brood, breed, explore, judge_psi, screen
from bleaq_jax.leader.traced.layout import NEIGHBOURS
from bleaq_jax.leader.traced.reduced import reduce, response_change
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics.adaptation import folded
from bleaq_jax.numerics.arrays import choose, join, repeat, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import best_first, gains, is_feasible

LEAST_GAIN = 1e-10  # of F's variation, for a new elite where ties are found from samples
RESTORING = 30  # steps in which a refiner must reach a feasible pair, once the elite is one
RESTING = 4  # generations for each brood, where an expensive one has long brought nothing


class Batch(NamedTuple):
    """The follower solves of one step."""

    brood: Brood
    start: Array  # (lanes, m)
    active: Array  # (lanes,)
    meter: Meter
    predicted: Array  # the fitness of a restart's offspring, on Ψ
    tied_at: Any = None  # (lanes,): the follower's value of a tie that is suspected


def unranked(parts: Parts) -> Array:
    return jnp.zeros(restarts.MOST * parts.layout.wide)


def pairs_of(xu: Array, response: Response) -> Pair:
    solved = response.solved
    return Pair(xu, solved.xl, response.upper, solved.values, response.cost, response.score)


def foresee(parts: Parts, state: State, xu: Array) -> Brood:
    """Guess the follower's response to each row of `xu`."""
    anchor = closest(state.archive, state.population, xu)
    predicted = predict(parts.task.lower.box, state.psi, anchor, xu) if parts.psi else anchor[1]
    return Brood(xu, anchor[1], predicted)


def propose(parts: Parts, state: State, stream: Array, meter: Meter) -> Batch:
    """The refiners' trials, then the offspring that Ψ lets through, then random explorers."""
    task, layout, population = parts.task, parts.layout, state.population
    lanes = layout.offspring + (0 if parts.refinement else layout.refiners)
    bred = lanes if task.expensive or not parts.psi else 2 * lanes
    children = breed(task, population, bred, randomness.fork(stream, "children"))
    explorers = explore(task, population.xu[0], layout.explorers, randomness.fork(stream, "far"))
    everyone = foresee(parts, state, join(children, explorers))
    brood, active = take(everyone, slice(bred)), jnp.ones(lanes, bool)
    if parts.psi:
        bar = _bar(parts, state)
        brood, active, meter = screen(task, bar, brood, lanes, state.trusted, meter)
    brood = join(brood, take(everyone, slice(bred, None)))
    start = jnp.where(state.trusted, brood.predicted, brood.copied)
    if not state.refiners:
        return Batch(
            brood, start, join(active, jnp.ones(layout.explorers, bool)), meter, unranked(parts)
        )

    refiners = state.refiners
    # An explorer's main use is to give an idle refiner a start.
    exploring = jnp.any(~refiners.running) | (not task.expensive)
    if layout.in_turn:
        active, exploring = active & False, ~jnp.any(refiners.running)
    xu, trying = refinement.trials(task, refiners), refiners.running & ~refiners.waiting
    guess = refiners.pair.xl
    if parts.psi:
        moving = trying & (refiners.descent.moves > 0)
        change, meter = response_change(
            task, refiners.reduced, xu - refiners.pair.xu, moving, meter
        )
        guess = choose(moving, shifted(task.lower.box, guess, change), guess)
    active = jnp.concatenate([trying, active, repeat(exploring, layout.explorers)])
    return Batch(
        join(Brood(xu, guess, guess), brood), join(guess, start), active, meter, unranked(parts)
    )


def _bar(parts: Parts, state: State) -> Array:
    """The fitness that makes an offspring worth an expensive solve. Refiners leave breeding only
    the job of finding a new elite; without them it must also draw the population together."""
    score, still = state.population.score, state.basins.still
    if not parts.refinement:
        return score[2]
    # Once breeding has had its time, the search only goes on for the sake of its descents.
    rests = (still > basins.short_patience(parts.task)) & (still % RESTING != 0)
    rests &= is_feasible(score[0])
    return jnp.where(
        rests, -jnp.inf, score[0] - basins.fine_margin(parts.task, state.basins, score[0])
    )


def propose_widely(
    parts: Parts, state: State, wide: restarts.Restarts, stream: Array, meter: Meter
) -> Batch:
    """The few of a restart's offspring that get a follower solve."""
    task, cloud = parts.task, wide.cloud
    centre = folded(cloud.mean, task.upper.box.floor, task.upper.box.ceiling)[None]
    anchor = take(closest(state.archive, state.population, centre), 0)
    xu, xl, predicted, meter = restarts.rank(
        task, wide, state.psi, anchor, stream, meter, parts.psi
    )
    chosen = restarts.to_solve(predicted, parts.layout.lanes)
    xu, xl = take((xu, xl), chosen)
    start = shifted(task.lower.box, anchor[1], xl - anchor[1])
    return Batch(Brood(xu, start, start), start, jnp.ones(chosen.size, bool), meter, predicted)


def refine(parts: Parts, state: State, batch: Batch, response: Response) -> State:
    """Judge Ψ on the offspring, and move every refiner one step."""
    task, layout = parts.task, parts.layout
    lane = jnp.arange(layout.lanes)
    first = layout.refiners if parts.refinement else 0
    offspring = (lane >= first) & (lane < layout.lanes - layout.explorers)
    solved = offspring & batch.active
    searched = jnp.sum(solved & (response.source > Pass.HOP) & (response.source < Pass.TILT))
    discarded = (
        jnp.sum(offspring & ~solved) if task.expensive else state.trusted * jnp.sum(offspring)
    )
    state = state._replace(
        trusted=judge_psi(task, batch.brood, response, solved, state.trusted) & parts.psi,
        settled_by=state.settled_by + jnp.stack([discarded, jnp.sum(solved) - searched, searched]),
    )
    elite = jnp.minimum(
        state.population.score[0], jnp.min(jnp.where(batch.active, response.score, jnp.inf))
    )
    xu, response, active = take((batch.brood.xu, response, batch.active), slice(layout.refiners))
    pairs, none = pairs_of(xu, response), jnp.zeros(layout.refiners, bool)
    if not state.refiners:
        return state._replace(
            basins=basins.update(task, state.basins, elite, pairs, none, none, none)
        )

    ties, meter = state.experience.ties, state.run.meter
    known = state.psi, state.archive.holds_still(xu, pairs.xl), ties
    if not task.lower.exact:  # a hypergradient then costs more than the solve
        active &= ties | jax.vmap(partial(refinement.needs_slope, task))(state.refiners, response)
    reduced, meter = reduce(task, layout.explicit, xu, response, *known, active, meter)
    advance = partial(refinement.advance, task, elite=elite)
    refiners, certain = jax.vmap(advance)(state.refiners, pairs, reduced)
    ended = state.refiners.running & ~refiners.running
    merged = refiners.running & basins.shadowed(state.basins, refiners.standing, refiners.running)
    merged &= refiners.best > elite
    # One that finds no way into the feasible set is given up, and has found no basin either.
    stray = is_feasible(elite) & ~is_feasible(refiners.best) & (refiners.age >= RESTORING)
    merged |= refiners.running & stray
    return state._replace(
        run=state.run._replace(meter=meter),
        refiners=refiners._replace(running=refiners.running & ~merged),
        basins=basins.update(task, state.basins, elite, refiners.standing, ended, merged, certain),
    )


def descend_blurred(
    parts: Parts,
    state: State,
    blur: blurring.Blur,
    refiners: refinement.Refiner,
    batch: Batch,
    response: Response,
) -> State:
    """One step of the blurred descents. After the last, refiners go on from their ends."""
    task, layout, xu = parts.task, parts.layout, batch.brood.xu
    known = state.psi, ~batch.active, state.experience.ties
    reduced, meter = reduce(
        task, layout.explicit, xu, response, *known, batch.active, state.run.meter
    )
    blur = blurring.step(task, blur, reduced.point.jacobian[:, 0])
    run = state.run._replace(meter=meter, generation=state.run.generation + 1)

    lane = jnp.arange(layout.refiners)
    seeds = take(pairs_of(xu, response), lane)._replace(xu=blur.centres[lane % blurring.DESCENTS])
    fresh = jax.vmap(partial(refinement.start, task))(seeds, refiners.reduced)
    # The search cannot finish before these have ended.
    counted = state.basins._replace(
        descents=0 * blur.left, quiet=0 * blur.left, still=0 * blur.left
    )
    return state._replace(
        run=run,
        phase=jnp.where(blur.left > 0, state.phase, Phase.SEARCH.value),
        blur=blur,
        refiners=fresh._replace(running=lane < blurring.DESCENTS),
        basins=counted,
    )


def select(parts: Parts, state: State, newcomers: Pair) -> State:
    """Keep the best of the population and the newcomers, and give idle refiners a start."""
    task, layout, old = parts.task, parts.layout, state.population
    pool = join(old, newcomers)
    # A copy of a member adds nothing, and would fake the variance stop.
    best = take(old, slice(NEIGHBOURS))
    copies = jnp.all(newcomers.xu[:, None] == best.xu, -1)
    useless = jnp.any(copies & (best.score <= newcomers.score[:, None]), 1)
    if not task.lower.exact:
        # Samples blur the edge of a tie. An elite that crept out to it would fail its check.
        margin = task.upper.margin(LEAST_GAIN, old.score[0])
        slight = (newcomers.score < old.score[0]) & ~gains(newcomers.score, old.score[0], margin)
        useless |= slight & state.experience.ties
    score = join(
        old.score, jnp.where(useless & jnp.isfinite(newcomers.score), jnp.inf, newcomers.score)
    )
    # On equal terms a newcomer wins, so that the population drifts over plateaus.
    population = take(pool, 2 * layout.lanes - 1 - best_first(score[::-1], layout.lanes))
    if not state.refiners:
        return state._replace(population=population)

    # The best offspring cluster around the elite, so every other generation is the explorers',
    # and every one where descents are too expensive to spend on the elite's basin.
    explorer = jnp.arange(-1, layout.lanes) >= layout.lanes - layout.explorers
    eligible = explorer | (state.phase != Phase.SEARCH)
    eligible |= (state.run.generation % 2 == 1) & (not task.expensive)
    refiners = state.refiners
    candidates = join(take(population, slice(1)), newcomers)
    seeds, seeded = basins.choose_seeds(
        task, state.basins, candidates, eligible, refiners.standing, refiners.running
    )
    if layout.in_turn:
        seeded &= (jnp.arange(seeded.size) == 0) & ~jnp.any(refiners.running)
    fresh = jax.vmap(partial(refinement.start, task))(seeds, refiners.reduced)
    return state._replace(
        population=population,
        refiners=choose(seeded, fresh, refiners._replace(reduced=fresh.reduced)),
    )
