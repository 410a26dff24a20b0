"""The follower's response in each lane: a sequence of passes, each ending in a local solve.

A convex follower's first pass is the interior-point method. Where that settles a lane, only the
passes that break ties may follow.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.follower.traced.convex import nothing_found, solve_convex
from bleaq_jax.follower.traced.evolution import NICHE, Course, evolve
from bleaq_jax.follower.traced.smoothing import smooth
from bleaq_jax.follower.traced.surrogate import FAINT, Aim, Solved, Start, descend, model_kind
from bleaq_jax.functions.evaluation import Meter, evaluate
from bleaq_jax.functions.scaling import SPREAD, Task
from bleaq_jax.judge.traced.recession import has_no_optimum
from bleaq_jax.judge.traced.sight import is_blind
from bleaq_jax.judge.traced.verdict import certifies, gap_margin, is_coarse, tie_margin
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, eps, largest, repeat, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import fitness, gains, is_feasible

FLAT_REACH = 0.1  # of the box: answers that are further apart belong to separate minima
HOP = 1e-3  # of the box
INSET = 1e-8  # of the box
FIRST_TILT = 0.02  # the weight of F beside f, both scaled
NO_ANSWER = 1e6  # the violation of an unbounded follower
PENALTY = 100.0  # the price of using a constraint's tolerance, which would otherwise pay a little


class Pass(IntEnum):
    """Where a local solve starts, and what it minimises. The last five break ties together."""

    WARM = 0  # the given start
    HOP = 1  # just beside an answer that is not stationary: on a kink, no gradient points downhill
    SMOOTH = 2  # the minimum of the blurred objective
    ALTERNATIVE = 3  # the most promising response seen in another basin
    EVOLVE = 4  # the best member of an evolution
    SAMPLE = 5  # the best of many random points
    ROAM = 6  # a random point
    RELAX = 7  # f without its constraints, which may cut the feasible set into pieces
    RETURN = 8  # from there, with them
    TILT = 9  # f with a little of F, under the leader's constraints: slides along ties
    EASE = 10  # less of F: with so little from the start, a curved tie would take too long
    TRIM = 11  # much less
    COMPLY = 12  # none of F
    POLISH = 13  # the follower's own problem, so that the outcome is a true response


class Effort(NamedTuple):
    wanted: Array  # (Pass.TILT + 1, lanes): which lanes take each pass
    bar: Array  # (Pass, lanes): a lane whose fitness is above this skips the pass
    samples: Array  # generations of random points in Pass.SAMPLE
    tilt: Array  # (lanes,): a multiple of the usual weight of F in Pass.TILT
    awaited: Array  # (lanes,): the others are dropped if their descent holds up the batch
    careful: Array  # descend to the last digits
    probes_leaps: Array  # and make sure that each descent has not ended early on a flat follower
    surrogates: Array  # if not, evolution does all the work
    tied_at: Array  # (lanes,): an answer that costs less than this has no tie worth breaking
    enough: Array  # a step that ends a descent, if that is longer than its noise


class Response(NamedTuple):
    """Lanes along the first axis."""

    solved: Solved
    cost: Array  # f, plus what its constraints' rounding-sized excess is worth
    violation: Array  # the follower's
    upper: Array  # (lanes, 1 + constraints): the leader's values
    score: Array  # the leader's fitness
    source: Array  # the Pass that found it
    displaced: Array  # (lanes, m): the first pass's answer
    outdone: Array  # a later pass did better for the follower
    worst: Array  # the highest F of any two answers that have tied; else minus infinity
    findings: Any = None  # of a convex follower
    blind: Any = None  # the tolerances are too wide to judge it; known if the effort was careful


def alternative_count(task: Task) -> int:
    """The size of the follower's populations, and so of the alternatives that can found one."""
    return 8 if task.lower.expensive or task.lower.dim > 32 else 16


def useful_passes(task: Task, has_alternatives: Array | bool) -> Array:
    """Random points never land near a minimum in many dimensions; only smoothing gets there."""
    passes = np.arange(Pass.TILT + 1)
    blind = (passes >= Pass.EVOLVE) & (passes <= Pass.ROAM) & (task.lower.dim > 32)
    idle = np.isin(passes, [Pass.RELAX, Pass.RETURN]) & (task.lower.constraints == 0)
    if task.lower.is_proved:  # it has one basin
        return jnp.isin(passes, np.array([Pass.WARM, Pass.HOP, Pass.ROAM, Pass.TILT]))
    return jnp.where(passes == Pass.ALTERNATIVE, has_alternatives, ~blind & ~idle)


def distinct(task: Task, xl: Array, other: Array) -> Array:
    """Whether two answers are further apart than equal values allow at an ordinary minimum."""
    reach = 30 * task.lower.coarsened(task.lower.tie**0.5, 0.5)
    return largest(xl - other) > jnp.minimum(reach, NICHE / 4)


def are_apart(xl: Array, other: Array) -> Array:
    """Whether two answers of equal value are a tie, and not one flat minimum that was met twice."""
    return largest(xl - other) > 10 * HOP


def stops_short(task: Task, response: Response, best: Response) -> Array:
    """Whether a response lies on the slope of a flat minimum, beside a `best` one at its bottom.

    Their values may differ by less than a tie's margin, while F differs by much. But the slope
    shows that the bottom is further off than sampling can explain. At a tip no slope tells, so
    there the lower value wins.
    """
    if task.lower.exact:
        beside = _is_at_a_tip(response.solved) & ~distinct(task, response.solved.xl, best.solved.xl)
        return beside & (response.cost - best.cost > 8 * eps() * jnp.abs(best.cost))
    explained = response.solved.slope * 30 * task.lower.noise + 8 * eps() * jnp.abs(best.cost)
    explained += SPREAD * task.lower.grain
    return (largest(response.solved.xl - best.solved.xl) < FLAT_REACH) & (
        response.cost - best.cost > explained
    )


def leader_score(task: Task, upper: Array, violation: Array, strictness: float = 4.0) -> Array:
    """The leader's fitness. The search is stricter than the check, which moves `xl` a little."""
    total = violation + task.upper.violation(upper, strictness)
    value = upper[..., 0] + PENALTY * jnp.sum(task.upper.excess(upper), axis=-1)
    return fitness(jnp.where(violation > 0, 0, value), total)


def unsolved(task: Task, xl: Array) -> Response:
    lanes, lower = xl.shape[0], task.lower
    no, worst = jnp.zeros(lanes, bool), jnp.full(lanes, jnp.inf, float)
    own, leader = (
        jnp.full((lanes, 1 + p.constraints), jnp.nan, float) for p in (lower, task.upper)
    )
    metric = repeat(model_kind(lower).identity(lower.dim), lanes)
    solved = Solved(
        xl,
        own,
        jnp.zeros((lanes, lower.constraints)),
        metric,
        jnp.zeros(lanes),
        jnp.zeros(lanes),
        no,
        no,
        no,
    )
    findings = lower.convex and nothing_found(lower, lanes)
    return Response(
        solved, worst, worst, leader, worst, jnp.zeros(lanes, int), xl, no, -worst, findings
    )


def solve_followers(
    task: Task,
    xu: Array,
    start: Start,
    alternatives: Array,
    effort: Effort,
    stream: Array,
    meter: Meter,
) -> tuple[Response, Meter]:
    """Each lane's best response to its `xu`. Empty rows of `alternatives` are NaN."""
    meter = meter.add([0, 0, 0, 0, 1], jnp.sum(effort.wanted[Pass.WARM]))
    passes = np.arange(len(Pass))
    wanted = effort.wanted[np.minimum(passes, Pass.TILT)]
    wanted &= ((passes != Pass.COMPLY) | (task.upper.constraints > 0))[:, None]
    wanted &= ((passes != Pass.EASE) | task.lower.exact)[:, None]

    def run(carry: tuple) -> tuple:
        best, last, number, active, meter = carry
        fresh = randomness.fork(stream, number)
        origin, meter = _origin(task, xu, best, alternatives, effort, number, active, fresh, meter)
        # The passes that break ties hand on their point, and their curvature until the last.
        onward = number > Pass.TILT
        relaxed = jnp.clip(last.xl, *task.lower.box.region(origin))  # it may have run away
        origin = jnp.where(number == Pass.RETURN, relaxed, origin)
        if task.lower.convex:  # its solver ends in the middle of a tie, where F may be stationary
            origin = jnp.where(number == Pass.TILT, start.xl, origin)
        begin = Start(
            jnp.where(onward, last.xl, origin),
            jnp.where(number == Pass.WARM, start.metric, last.metric),
            jnp.where(number == Pass.WARM, start.cold, ~onward | (number > Pass.TRIM)),
        )
        aim = _aim(task, effort, number, active & _is_at_a_tip(best.solved))
        if not task.lower.exact:  # the last digits of a descent cost as much as the first
            settled = best.solved.smooth & best.solved.converged & (best.violation == 0)
            settled &= (number >= Pass.SMOOTH) & (number <= Pass.ROAM)
            aim = aim._replace(known=jnp.where(settled[:, None], best.solved.xl, jnp.nan))
        if task.lower.convex:
            last, findings, meter = lax.cond(
                number == Pass.WARM,
                lambda: solve_convex(
                    task, xu, start, active, effort.careful, wanted[Pass.TILT], meter
                ),
                lambda: _descend_further(task, xu, begin, aim, active, best.findings, meter),
            )
            best = best._replace(findings=findings)
        else:
            last, meter = descend(task, xu, begin, aim, active, meter)
        final = active & (number != Pass.RELAX) & ((number < Pass.TILT) | (number == Pass.POLISH))
        final &= last.converged | effort.awaited
        best, meter = _keep_better(task, xu, best, last, number, final, meter)

        failed = effort.wanted[Pass.WARM] & (~best.solved.converged | ~jnp.isfinite(best.cost))
        failed &= effort.awaited
        due = (wanted & (best.score <= effort.bar)) | ((passes == Pass.EVOLVE)[:, None] & failed)
        stuck = ~best.solved.smooth & ((best.violation == 0) | ~start.cold) & effort.surrogates
        stuck |= bool(task.lower.convex)
        due = jnp.where((passes == Pass.HOP)[:, None], wanted & stuck, due)
        if task.lower.convex:
            due &= _is_open(task, best, effort.careful)
        may_tie = (best.violation == 0) & (best.cost >= effort.tied_at)
        due &= (passes > number)[:, None] & ((passes < Pass.TILT)[:, None] | may_tie)
        following = jnp.argmax(jnp.any(due, axis=1))
        return best, last, following, take(due, following), meter

    def unfinished(carry: tuple) -> Array:
        return jnp.any(carry[-2]) & ~carry[-1].refused

    empty = unsolved(task, start.xl)
    first = (empty, empty.solved, jnp.zeros((), int), effort.wanted[Pass.WARM], meter)
    best, *_, meter = lax.while_loop(unfinished, run, first)
    best, meter = _if_attained(task, xu, best, effort.careful, meter)
    return _with_sight(task, xu, best, effort.careful, randomness.fork(stream, "sight"), meter)


def _if_attained(
    task: Task, xu: Array, best: Response, careful: Array, meter: Meter
) -> tuple[Response, Meter]:
    """A follower that only approaches its least value has no answer, like an unbounded one."""
    solved, count = best.solved, alternative_count(task)  # batches of this size are compiled anyway
    active = careful & is_feasible(best.cost) & solved.converged
    none, meter = has_no_optimum(
        task.lower, (xu, solved.xl), solved.values[:, 0], active, count, meter
    )
    violation = jnp.where(none, NO_ANSWER, best.violation)
    return best._replace(
        solved=solved._replace(unbounded=solved.unbounded | none),
        violation=violation,
        score=jnp.where(none, leader_score(task, best.upper, violation), best.score),
    ), meter


def _with_sight(
    task: Task, xu: Array, best: Response, careful: Array, stream: Array, meter: Meter
) -> tuple[Response, Meter]:
    point, active = (xu, best.solved.xl), careful & is_feasible(best.cost)
    coarse = is_coarse(task, best.cost)
    if task.lower.convex:
        coarse &= ~certifies(task, best.cost, best.findings.floor)
    blind, meter = is_blind(task.lower, point, best.solved.values, active, coarse, stream, meter)
    if task.upper.constraints:
        own, meter = is_blind(task.upper, point, best.upper, active, ~active, stream, meter)
        blind |= own
    return best._replace(blind=blind), meter


def _descend_further(
    task: Task, xu: Array, start: Start, aim: Aim, active: Array, findings: Any, meter: Meter
) -> tuple[Solved, Any, Meter]:
    solved, meter = descend(task, xu, start, aim, active, meter)
    return solved, findings, meter


def _is_open(task: Task, best: Response, judged: Array) -> Array:
    """Which passes (Pass, lanes) could still change a convex follower's answer."""
    settled, unique, floor, _ = best.findings
    settled = jnp.where(judged, certifies(task, best.cost, floor), settled)
    return jnp.where((np.arange(len(Pass)) < Pass.TILT)[:, None], ~settled, ~unique)


def _origin(
    task: Task,
    xu: Array,
    best: Response,
    alternatives: Array,
    effort: Effort,
    number: Array,
    active: Array,
    stream: Array,
    meter: Meter,
) -> tuple[Array, Meter]:
    """Where a pass starts."""
    lower, xl = task.lower, best.solved.xl
    draw = randomness.uniform(stream, xl.shape)
    beside = lower.box.clip(xl + (number == Pass.HOP) * HOP * (2 * draw - 1))

    def nearby() -> tuple[Array, Meter]:
        return jnp.where(number == Pass.ROAM, lower.box.scatter(draw, xl), beside), meter

    def evolved() -> tuple[Array, Meter]:
        generations = jnp.where(effort.surrogates, min(4 + 2 * lower.dim, 16), 40 * lower.dim)
        tunnels = is_feasible(best.cost) & (jnp.arange(active.size) % 4 != 2)
        course = Course(
            samples=jnp.where(number == Pass.SAMPLE, effort.samples, 1),
            generations=jnp.where(number == Pass.EVOLVE, generations, 0),
            level=jnp.where((number == Pass.SAMPLE) & tunnels, best.cost, jnp.nan),
            alone=~effort.surrogates,
        )
        founders = jnp.where(number == Pass.ALTERNATIVE, alternatives, jnp.nan)
        return evolve(lower, xu, founders, xl, course, active, stream, meter)

    if lower.is_proved:
        return nearby()
    branches = nearby, lambda: smooth(lower, xu, xl, active, stream, meter), evolved
    branch = (number == Pass.SMOOTH) + 2 * ((number >= Pass.ALTERNATIVE) & (number <= Pass.SAMPLE))
    return lax.switch(branch, branches)


def _is_at_a_tip(solved: Solved) -> Array:
    """At the tip of a cone a constraint loses its gradient, and its multiplier has no bound."""
    return largest(solved.multipliers) > 1 / FAINT


def _aim(task: Task, effort: Effort, number: Array, tips: Array) -> Aim:
    exact = task.lower.exact
    tilt = tolerances.TILT(exact)
    weight = (number == Pass.EASE) * tilt + (number == Pass.TRIM) * tilt**2
    weight += (number == Pass.TILT) * FIRST_TILT * effort.tilt
    tolerance = jnp.where(effort.careful & exact, 32 * eps(), task.lower.noise)
    tolerance = jnp.maximum(tolerance, effort.enough)
    # An indifferent follower's gradient is rounding noise, which must not undo a broken tie.
    # Values cannot mislead in that way, but each step costs more.
    probing = number < Pass.TILT if exact else effort.careful | (number == Pass.POLISH)
    least_step = jnp.where(probing, 30 * tolerance, 0)
    comply = (number >= Pass.TILT) & (number < Pass.POLISH)
    # Until the follower has shown several basins, a second opinion is not worth a long wait.
    awaited = effort.awaited & (effort.careful | (number <= Pass.HOP) | (number >= Pass.TILT))
    awaited |= tips & (number == Pass.HOP)
    relaxed, probes_leaps = number == Pass.RELAX, effort.probes_leaps & exact
    # A tip on a bound holds every descent that touches it, though the answer may lie beside it.
    inset = INSET * ((number == Pass.HOP) & jnp.any(tips))
    steps = least_step, inset, probes_leaps
    return Aim(weight, comply, relaxed, tolerance, *steps, awaited, effort.surrogates)


def _keep_better(
    task: Task,
    xu: Array,
    best: Response,
    solved: Solved,
    number: Array,
    active: Array,
    meter: Meter,
) -> tuple[Response, Meter]:
    """Keep the better response for the follower, and between equals the better for the leader."""
    upper, meter = evaluate(task.upper, xu, solved.xl, active, meter)
    violation = task.lower.violation(solved.values)
    violation += jnp.where(solved.distance > tolerances.FEASIBLE(), solved.distance, 0)
    worth = jnp.sum(jnp.abs(solved.multipliers) * task.lower.excess(solved.values), axis=-1)
    worth *= jnp.where(_is_at_a_tip(solved), 3, 1)  # a row's slope there tells half its distance
    cost = fitness(solved.values[:, 0] + jnp.where(violation > 0, 0, worth), violation)
    # An unbounded follower has no response at all; an endless tie is the leader's doing.
    solved = solved._replace(unbounded=solved.unbounded & (number < Pass.TILT))
    violation = jnp.where(solved.unbounded, NO_ANSWER, violation)
    score = leader_score(task, upper, violation)
    first = number == Pass.WARM
    if task.lower.convex:  # only a descent ends at the least violation, which guides the leader
        first |= (number == Pass.HOP) & (best.violation > 0)
    displaced = jnp.where(number <= Pass.HOP, solved.xl, best.displaced)
    outdone = best.outdone | gains(cost, best.cost, gap_margin(task, best.cost))
    outdone &= number > Pass.HOP
    source = jnp.full_like(best.source, number)
    notes = source, displaced, outdone, best.worst, best.findings
    new = Response(solved, cost, violation, upper, score, *notes)

    margin = tie_margin(task, best.cost)
    tied = is_feasible(cost) & (cost <= best.cost + margin) & solved.converged
    tied &= ~stops_short(task, new, best)
    deeper = is_feasible(cost) & stops_short(task, best, new)
    favoured = tied & gains(score, best.score, task.upper.margin(task.material, best.score))
    better, apart = first | gains(cost, best.cost, margin), are_apart(solved.xl, best.solved.xl)
    worst = jnp.fmax(best.worst, jnp.fmax(upper[:, 0], best.upper[:, 0]))
    worst = jnp.where(
        active & better, -jnp.inf, jnp.where(active & tied & apart, worst, best.worst)
    )
    return choose(active & (better | favoured | deeper), new, best)._replace(worst=worst), meter


def moved_basin(response: Response) -> Array:
    """The lanes in which a later pass replaced the first answer with a distant one."""
    return largest(response.solved.xl - response.displaced) > NICHE
