"""The end of a search: the check's consequences, the validation for Ψ, and the status."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.check import Verdict, conclude
from bleaq_jax.follower.traced.response import Response, distinct
from bleaq_jax.follower.traced.surrogate import runaway_at
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader.traced.basins import fine_margin, no_basins
from bleaq_jax.leader.traced.bookkeeping import Pair, Run
from bleaq_jax.leader.traced.experience import with_alternatives
from bleaq_jax.leader.traced.generation import pairs_of
from bleaq_jax.leader.traced.state import Parts, Phase, State
from bleaq_jax.numerics import psi, tolerances
from bleaq_jax.numerics.arrays import choose, largest, repeat, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import gains, is_feasible
from bleaq_jax.result import Status

CLOSING_CHECKS = 3  # for a run that is cut short, as a failed check leaves a new answer to check
FAR = 1e6  # start regions: further out, it may be rounding that brings a search to rest
SHORT = 16  # generations that need no check on the way; eight times as many if those are expensive


def is_long(task: Task, generations: Array) -> Array:
    return generations >= (8 if task.expensive else 1) * SHORT


def runs_away(task: Task, elite: Pair) -> Array:
    """Whether the leader gains without end, by its own variables or along the follower's ties."""
    slid = task.lower.box.escape(elite.xl) > runaway_at(elite.xu)
    gone = task.upper.box.escape(elite.xu) > tolerances.ENDLESS
    return is_feasible(elite.score) & (gone | slid)


def crown(run: Run, checked: Pair, verdict: Verdict) -> tuple[Run, Pair]:
    """Make the verdict's pair the champion if it is verified and the best so far."""
    pair, champion = pairs_of(checked.xu, verdict.best), run.champion
    disproved = ~verdict.upheld & jnp.all(champion.xu == pair.xu)
    champion = champion._replace(score=jnp.where(disproved, jnp.inf, champion.score))
    wins = verdict.upheld & verdict.feasible & (pair.score <= champion.score)
    gap = jnp.where(wins | jnp.isinf(champion.score), verdict.gap, run.gap)
    multipliers = jnp.where(wins, verdict.best.solved.multipliers, run.multipliers)
    run = run._replace(worst_tie=jnp.where(wins, verdict.worst_tie, run.worst_tie))
    if verdict.certified is not None:
        run = run._replace(certified=jnp.where(wins, verdict.certified, run.certified & ~disproved))
    return run._replace(
        champion=choose(wins, pair, champion), gap=gap, multipliers=multipliers
    ), pair


def compare(task: Task, pair: Pair, elite: Pair) -> tuple[Array, Array, Array]:
    """Whether the check's `pair` is better for the leader, worse, and the same feasible answer."""
    margin = task.upper.margin(task.material, elite.score) + 10 * task.lower.noise
    scores = pair.score, elite.score
    same = is_feasible(jnp.maximum(*scores)) & ~distinct(task, pair.xl, elite.xl)
    return gains(*scores, margin), gains(*scores[::-1], margin), same


def ending(pair: Pair, endless: Array, seen: Array, confirmed: Array | bool = True) -> Array:
    """The status of a search that has converged on the checked `pair`."""
    return rules.ending(endless, is_feasible(pair.score), confirmed, rules.Seen(*seen))


def after_check(parts: Parts, state: State, responses: Response) -> State:
    """Validate next if the elite is confirmed; else check again, or repair the population."""
    task, known, elite = parts.task, state.experience, take(state.population, 0)
    verdict = conclude(task, elite.cost, responses, known.ties)
    run, pair = crown(state.run, elite, verdict)
    better, worse, same = compare(task, pair, elite)
    # Among infeasible pairs, a change in the amount is no reason to search again.
    either = is_feasible(jnp.minimum(pair.score, elite.score))
    shifted = (better | worse) & ((either & ~same) | ~verdict.upheld)
    # Any amount of leader's gain found in a tie is kept, so only a shift needs a new search.
    confirmed = verdict.upheld & ~shifted
    hopeless = ~verdict.feasible & ~is_feasible(elite.score) & (verdict.best.violation > 0)
    cut = run.cut != Status.RUNNING
    # An answer that the check finds unbounded was a descent that had only run out of steps.
    seen = known.seen.at[1].set(known.seen[1] & ~jnp.any(responses.solved.unbounded))
    last_few = jnp.maximum(state.setbacks, rules.MOST_SETBACKS - CLOSING_CHECKS)
    # A check on the way is there to mend the search, and must not use up the closing ones.
    excused = state.refuted | state.interim & (state.setbacks >= rules.MOST_SETBACKS // 2)
    setbacks = jnp.where(cut, last_few, state.setbacks) + (~confirmed & (cut | ~excused))
    margin = fine_margin(task, state.basins, elite.score)
    stationary = ~gains(elite.score, state.basins.certified, margin)
    far = (task.upper.box.escape(pair.xu) > FAR) | (task.lower.box.escape(pair.xl) > 1e2 * FAR)
    endless = runs_away(task, pair)
    status = rules.after_check(
        ending(pair, endless, seen, state.confirmed & (stationary | ~far)),
        confirmed | hopeless | endless,
        setbacks,
        run.cut,
        verdict.upheld,
    )

    # What the check has found is lost among the next mistakes, unless a check of its own crowns it.
    refuted = shifted & ~verdict.upheld & ~state.refuted & is_long(task, run.generation)
    refuted &= verdict.feasible & (pair.score < run.champion.score)
    repair = (shifted | state.refuted) & ~refuted & ~cut
    resume = (state.interim | state.refuted) & ~cut & (confirmed | hopeless) & ~endless
    status = jnp.where(resume, Status.RUNNING.value, status)
    known = known._replace(
        alternatives=with_alternatives(known.alternatives, jnp.stack([pair.xl, elite.xl]), shifted),
        ruggedness=known.ruggedness + (shifted & (worse | ~verdict.upheld | known.ties)),
        ties=known.ties | (better & shifted & verdict.upheld),
    )
    converged, wide = rules.has_converged(status), state.restarts
    otherwise = jnp.where(resume, Phase.SEARCH.value, state.phase)
    return state._replace(
        run=run._replace(status=status, done=(status != Status.RUNNING) & ~converged),
        phase=jnp.where(
            converged, Phase.VALIDATE.value, jnp.where(repair, Phase.SOLVE.value, otherwise)
        ),
        population=choose(jnp.arange(parts.layout.lanes) == 0, repeat(pair, 1), state.population),
        archive=choose(converged | repair, state.archive.cleared(), state.archive),
        basins=choose(repair, no_basins(task.upper.dim), state.basins),
        restarts=wide and wide._replace(record=jnp.where(repair, jnp.inf, wide.record)),
        experience=known,
        repaired=jnp.where(repair, run.generation, state.repaired),
        checked=run.generation,
        refuted=refuted,
        setbacks=setbacks,
        radius=jnp.where(converged, psi.TEST_RADIUS, state.radius),
    )


def validation_points(parts: Parts, state: State, stream: Array) -> tuple[Array, Array]:
    """Random points within the validation's radius of the answer, and which of them are needed."""
    layout, box, centre = parts.layout, parts.task.upper.box, state.run.champion.xu
    draw = 2 * randomness.uniform(stream, (layout.lanes, centre.size)) - 1
    low, high = box.clip(centre - state.radius), box.clip(centre + state.radius)
    # A fit is worst at the edges, so they get more of the points.
    share = (1 + jnp.sign(draw) * jnp.abs(draw) ** 0.6) / 2
    return low + share * (high - low), state.validated % layout.points + jnp.arange(
        layout.lanes
    ) < layout.points


def after_validation(parts: Parts, state: State, active: Array) -> State:
    """Once Ψ has all its points, accept it or start again on a smaller region."""
    validated, points = state.validated + jnp.sum(active), parts.layout.points
    complete = validated % points == 0
    error = jnp.where(state.archive.added > 2, largest(state.psi.error), jnp.inf)
    allowed = max(psi.TEST_ERROR, tolerances.PSI_ERROR())
    done = complete & (
        (error <= allowed) | (validated >= (2 if parts.task.expensive else 3) * points)
    )
    # A plane needs few points. It may be exact, and will do for an expensive task's second region.
    enough = (error <= allowed / 100) | (parts.task.expensive & (validated > points))
    done |= enough & (state.archive.added > parts.task.upper.dim + 4)
    again = complete & ~done
    return state._replace(
        run=state.run._replace(done=done),
        psi=state.psi._replace(
            error=jnp.where(done & jnp.isfinite(error), state.psi.error, jnp.inf)
        ),
        archive=choose(again, state.archive.cleared(), state.archive),
        radius=jnp.where(again, rules.narrowed(state.radius, error, allowed), state.radius),
        validated=validated,
    )
