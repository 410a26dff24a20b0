"""One generation of the leader. S1 to S7 are the steps of the paper."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.response import leader_score
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.bookkeeping import Pair, blank_pair, record
from bleaq_jax.numerics.arrays import choose, join, repeat, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import best_first
from bleaq_jax.paper import follower, quadratic, steady_state
from bleaq_jax.paper.state import Member, State
from bleaq_jax.paper.steady_state import OFFSPRING, SIZE, Luck

GOOD_FIT = 1e-3  # e₀: the mean squared error of Ψ, in the units of xl


def generation(task: Task, approximate: bool, state: State, stream: Array) -> State:
    """Settle two newcomers: initial members while there are any left (S1), then offspring."""
    run, population = state.run, state.population
    founding, turn = state.founded < SIZE, jnp.minimum(state.founded, SIZE - OFFSPRING)
    luck = take(steady_state.draw_luck(randomness.fork(stream, "luck"), 1, task.upper.dim), 0)
    places = jnp.where(founding, turn + jnp.arange(OFFSPRING), luck.challenged)
    challenged = take(population, places)
    xu, starts = choose(
        founding,
        (challenged.pair.xu, jnp.full_like(challenged.pair.xl, jnp.nan)),
        _offspring(task, approximate, state, luck),
    )

    newcomers = Member(blank_pair(task, xu, starts), jnp.zeros(OFFSPRING, bool))
    to_solve, meter = jnp.ones(OFFSPRING, bool), run.meter
    if approximate and quadratic.points_needed(task.upper.dim) < SIZE:
        newcomers, to_solve, meter = lax.cond(
            ~founding & (jnp.sum(population.tagged) > quadratic.points_needed(task.upper.dim)),
            lambda: _predict(task, state, xu, meter),
            lambda: (newcomers, to_solve, meter),
        )
    solved, meter = _solve(task, approximate, xu, starts, to_solve, stream, meter)
    newcomers = choose(to_solve, Member(solved, to_solve), newcomers)

    survivors = choose(founding, newcomers, _survivors(challenged, newcomers))
    population = jax.tree.map(lambda old, new: old.at[places].set(new), population, survivors)
    best = take(solved, jnp.argmin(solved.score))
    elite = choose((best.score < state.elite.score) | (state.founded == 0), best, state.elite)
    # A resumed run founds its population again, which adds nothing to its history.
    again = founding & (run.generation > 1)
    run = run._replace(meter=meter, generation=jnp.maximum(run.generation + ~founding, 1))
    run = choose(again, run, record(run, elite))
    converged = ~founding & steady_state.has_converged(population.pair.xu, state.initial_spread)
    founded = turn + OFFSPRING
    return State(run, population, elite, founded, state.initial_spread, converged)


def _offspring(task: Task, around_elite: bool, state: State, luck: Luck) -> tuple[Array, Array]:
    """S3 and S4: the offspring's `xu`, and the response of the closest member with tag 1."""
    members, tagged = state.population
    chosen = steady_state.winners(members.score, luck)
    if around_elite:
        parents = take(members.xu, chosen).at[0].set(state.elite.xu)
    else:
        parents = take(members.xu, steady_state.best_leading(members.score, chosen))
    xu = task.upper.box.clip(steady_state.breed(parents, luck))
    known = join(repeat(state.elite, 1), members)
    distance = jnp.sum((xu[:, None] - known.xu[None]) ** 2, axis=-1)
    usable = jnp.append(True, tagged & jnp.isfinite(members.cost))
    return xu, take(known.xl, jnp.argmin(jnp.where(usable[None], distance, jnp.inf), axis=1))


def _predict(task: Task, state: State, xu: Array, meter: Meter) -> tuple[Member, Array, Meter]:
    """S5 and S6: members at `xu` with the responses of Ψ, and which of them need a real solve."""
    (members, tagged), box = state.population, task.lower.box
    psi = quadratic.fit(members.xu, members.xl, tagged, state.elite.xu)
    squares = jnp.mean(((psi(members.xu) - members.xl) * box.width[None]) ** 2, axis=1)
    good = jnp.mean(squares, where=tagged) < GOOD_FIT
    pair = blank_pair(task, xu, box.clip(psi(xu)))
    violation, cost = jnp.zeros(OFFSPRING), jnp.zeros(OFFSPRING)
    if task.lower.constraints:  # they count at the upper level too
        answer, meter = follower.assess(task.lower, xu, pair.xl, meter)
        violation, cost = task.lower.violation(answer.values), answer.cost
    upper, meter = evaluate(task.upper, xu, pair.xl, jnp.ones((), bool), meter)
    pair = pair._replace(upper=upper, cost=cost, score=leader_score(task, upper, violation))
    # Where the levels conflict, a wrong prediction looks like progress: the elite has to be real.
    leads = pair.score < state.elite.score
    # And if a poor Ψ alone judges the promising offspring, the population collapses too early.
    ahead = jnp.sum(tagged[None] & (members.score[None] <= pair.score[:, None]), axis=1)
    promising = 2 * ahead < jnp.sum(tagged)
    return Member(pair, repeat(good, OFFSPRING)), leads | (promising & ~good), meter


def _solve(
    task: Task,
    model_first: bool,
    xu: Array,
    starts: Array,
    wanted: Array,
    stream: Array,
    meter: Meter,
) -> tuple[Pair, Meter]:
    """Solve the `wanted` followers in turn, so that none idles while another runs on."""

    def solve(lane: Array, meter: Meter) -> tuple[Meter, Pair]:
        at, start = take((xu, starts), lane)
        fresh = randomness.fork(stream, lane)
        answer, meter = follower.respond(task, at, start, model_first, fresh, meter)
        upper, meter = evaluate(task.upper, at, answer.xl, jnp.ones((), bool), meter)
        score = leader_score(task, upper, task.lower.violation(answer.values))
        return meter, Pair(at, answer.xl, upper, answer.values, answer.cost, score)

    def skip(lane: Array, meter: Meter) -> tuple[Meter, Pair]:
        return meter, blank_pair(task, xu[lane], starts[lane])

    meter, pairs = lax.scan(
        lambda meter, lane: lax.cond(wanted[lane], solve, skip, lane, meter),
        meter,
        jnp.arange(OFFSPRING),
    )
    return pairs, meter


def _survivors(challenged: Member, offspring: Member) -> Member:
    """S7: the best of the pool, where challenged members with tag 0 come last."""
    # Nothing else would ever remove a prediction that flatters the leader.
    standing = jnp.where(challenged.tagged, challenged.pair.score, jnp.inf)
    order = best_first(jnp.concatenate([standing, offspring.pair.score]), OFFSPRING)
    return take(join(challenged, offspring), order)
