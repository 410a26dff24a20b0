"""The bookkeeping of every traced method: counts, history and the checked answer."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.evaluation import Meter, measure, new_meter
from bleaq_jax.functions.model import Convexity
from bleaq_jax.functions.scaling import Frame, Task
from bleaq_jax.judge.claims import claims
from bleaq_jax.leader.books import Knowledge, Limits, broken_of
from bleaq_jax.numerics.arrays import largest
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.numerics.psi import Fit
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.problem import Multipliers, Problem, shaped_like
from bleaq_jax.result import (
    Check,
    Derivatives,
    Evaluations,
    History,
    Optima,
    Psi,
    Result,
    Status,
    Structure,
)


class Pair(NamedTuple):
    """A leader's decision with a solved response, in the solver's units; or a batch of them."""

    xu: Array  # (n,)
    xl: Array  # (m,)
    upper: Array  # (1 + constraints,)
    lower: Array  # (1 + constraints,)
    cost: Array  # the follower's fitness
    score: Array  # the leader's fitness


class Run(NamedTuple):
    frame: Frame
    stream: Array
    meter: Meter
    limits: Limits
    rounds: Array  # calls of `step`, which include checks
    generation: Array
    history: Array  # (limits.history, 2): scaled F and f of the elite
    spending: Array  # (limits.history, 2): upper and lower evaluations so far
    cut: Array  # the status with which to end early, or RUNNING
    status: Array
    done: Array
    champion: Pair  # the best verified pair; its score is infinite until there is one
    gap: Array  # what the check measured, for the champion if there is one
    multipliers: Array  # the champion's
    worst_tie: Array  # the highest scaled F that its check met among the follower's ties
    certified: Any = None  # of a convex follower: the champion's check was a bound


class Method(Protocol):
    """What `solve` needs. A state is a named tuple with a field `run`."""

    def init(self, problem: Problem, key: Array, *, x0: Any = None, budget: Any = None) -> Any: ...
    def step(self, problem: Problem, state: Any) -> Any: ...
    def result(self, problem: Problem, state: Any) -> Result: ...


def blank_pair(task: Task, xu: Array, xl: Array) -> Pair:
    batch = xu.shape[:-1]
    upper, lower = (jnp.full((*batch, 1 + p.constraints), jnp.nan, float) for p in task)
    worst = jnp.full(batch, jnp.inf, float)
    return Pair(xu, xl, upper, lower, worst, worst)


def start_run(task: Task, key: Array, limits: Limits) -> Run:
    """Measure the problem's scales and open the books."""
    stream = randomness.stream_from(key)
    valid = task.upper.box.valid & task.lower.box.valid
    meter = new_meter(jnp.where(valid, limits.evaluations, 0))
    frame, meter = measure(task, randomness.fork(stream, "scales"), meter)
    zero, rows = jnp.zeros((), int), (limits.history, 2)
    return Run(
        frame=frame,
        stream=stream,
        meter=meter,
        limits=limits,
        rounds=zero,
        generation=zero,
        history=jnp.full(rows, jnp.nan, float),
        spending=jnp.zeros(rows, int),
        cut=zero + Status.RUNNING.value,
        status=jnp.where(valid, zero + Status.RUNNING.value, Status.INVALID_BOUNDS.value),
        done=~valid,
        champion=blank_pair(task, jnp.zeros(task.upper.dim), jnp.zeros(task.lower.dim)),
        gap=jnp.full((), jnp.nan, float),
        multipliers=jnp.full(task.lower.constraints, jnp.nan, float),
        worst_tie=jnp.full((), jnp.nan, float),
        certified=task.lower.convex and jnp.zeros((), bool),
    )


def with_guess(problem: Problem, task: Task, xu: Array, x0: Any) -> Array:
    """Make the user's `x0` the first of the members `xu`."""
    if x0 is None:
        return xu
    guess = task.upper.box.encode(flatten(shaped_like(problem.upper, x0, "x0")))
    return xu.at[0].set(jnp.where(jnp.isfinite(guess), guess, xu[0]))


def record(run: Run, elite: Pair) -> Run:
    """Write the elite into the row of the current generation."""
    row = jnp.clip(run.generation - 1, 0, run.limits.history - 1)
    values = jnp.stack([elite.upper[0], elite.lower[0]])
    return run._replace(
        history=jax.lax.dynamic_update_index_in_dim(run.history, values, row, 0),
        spending=jax.lax.dynamic_update_index_in_dim(run.spending, run.meter.counts[:2], row, 0),
    )


def knowledge_of(run: Run, xu: Any, xl: Any) -> Knowledge:
    """From a run on the host, and its members in unit coordinates."""
    xu, xl = (
        np.clip(box.origin + box.width * unit, box.low, box.high)
        for box, unit in zip(run.frame.boxes, (xu, xl), strict=True)
    )
    rows, scales = slice(int(run.generation)), [scale[0] for scale in run.frame.scales]
    books = np.asarray(run.history)[rows] * scales, np.asarray(run.spending)[rows]
    return Knowledge(xu, xl, run.generation, *books, np.asarray(run.meter.counts))


def reopened(run: Run, members: Pair, known: Knowledge) -> tuple[Run, Pair]:
    """A fresh run on the host and its unsolved members, going on from what is `known`."""
    places = []
    for box, fresh, x in zip(run.frame.boxes, members[:2], known[:2], strict=True):
        unit = (x[: len(fresh)] - box.origin) / np.where(box.width > 0, box.width, 1)
        places.append(np.vstack([np.clip(unit, box.floor, box.ceiling), fresh[len(unit) :]]))
    history, spending = np.array(run.history), np.array(run.spending)
    rows = min(len(history), len(known.history))
    history[:rows] = known.history[:rows] / [scale[0] for scale in run.frame.scales]
    spending[:rows] = known.spending[:rows]
    books: Any = {"history": history, "spending": spending}
    meter = run.meter._replace(counts=run.meter.counts + known.counts)
    run = run._replace(meter=meter, rounds=known.generations, generation=known.generations, **books)
    return run, members._replace(xu=places[0], xl=places[1])  # type: ignore[arg-type]


def _known_of(convex: Convexity | None, run: Run) -> tuple[Any, Any]:
    """The follower's `Structure`, and the kind of `Check` that it got."""
    if not convex:
        return Structure.GENERAL.value, Check.SEARCH.value
    quadratic = Structure.PIECEWISE_QUADRATIC if convex.kinks else Structure.QUADRATIC
    kind = quadratic if convex.quadratic else Structure.CONVEX
    structure = jnp.where(convex.proved | run.certified, kind.value, Structure.GENERAL.value)
    return structure, jnp.where(run.certified, Check.CERTIFICATE.value, Check.SEARCH.value)


def report(
    problem: Problem,
    task: Task,
    run: Run,
    answer: Pair,
    fit: Fit,
    radius: Array,
    optima: Any = (0, 0),
) -> Result:
    """The result in the user's units. `fit` was tested within `radius` of the answer, unless 0."""
    (upper, lower), levels = task, (problem.upper, problem.lower)
    signs = jnp.stack([jnp.where(level.maximize, -1.0, 1.0) for level in levels])
    units = signs * jnp.stack([upper.scale[0], lower.scale[0]])

    def leader(unit: Array) -> Any:
        return unflatten(upper.box.decode(unit), problem.upper.bounds[0])

    xl = unflatten(lower.box.decode(answer.xl), problem.lower.bounds[0])
    error = jnp.where(radius > 0, largest(fit.error * lower.box.width), jnp.inf)
    excess = [
        upper.excess(answer.upper) * upper.scale[1:],
        lower.excess(answer.lower) * lower.scale[1:],
    ]
    violation, broken = broken_of(task, *excess)
    multipliers = run.multipliers * lower.scale[0] / lower.scale[1:]
    verified, success, gain_left = claims(jnp.isfinite(run.champion.score), run.status)
    structure, check = _known_of(lower.convex, run)
    return Result(
        xu=leader(answer.xu),
        xl=xl,
        upper_value=answer.upper[0] * units[0],
        lower_value=answer.lower[0] * units[1],
        verified=verified,
        success=success,
        status=run.status,
        follower_gap=run.gap * lower.scale[0],
        violation=violation,
        generations=run.generation,
        history=History(*(run.history * units).T, *run.spending.T),
        evaluations=Evaluations(*run.meter.counts),
        derivatives=Derivatives(jnp.asarray(upper.exact), jnp.asarray(lower.exact)),
        psi=Psi(
            leader(answer.xu - radius), leader(answer.xu + radius), error, fit, run.frame.boxes, xl
        ),
        structure=0 * run.status + structure,
        check=jnp.where(jnp.isnan(run.gap), 0 * run.status, check),
        optima=Optima._make(
            [*(0 * run.status + k for k in optima), gain_left.astype(float), -jnp.inf * signs[0]]
        ),
        multipliers=Multipliers(*jnp.split(multipliers, [lower.outline.inequalities])),
        broken=broken,
        worst_tie=jnp.where(verified, run.worst_tie * units[0], jnp.nan),
    )
