"""The end of a run: the default method's check, made once and with no repair."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax import randomness
from bleaq_jax.arrays import choose, repeat
from bleaq_jax.lower.check import check_effort, check_lanes, check_starts, judge
from bleaq_jax.lower.response import distinct, rival_count, solve_followers, unsolved
from bleaq_jax.lower.surrogate import Start
from bleaq_jax.operators.ranking import gains, is_feasible
from bleaq_jax.result import Status
from bleaq_jax.task import Task
from bleaq_jax.upper.closing import crown, ending
from bleaq_jax.upper.paper.state import State


def reserve(task: Task, evaluations: Array) -> Array:
    """The part of a budget that the search leaves for the check."""
    return jnp.minimum(evaluations // 2, 4000 * (1 + task.lower.dim))


def close(task: Task, state: State, stream: Array) -> State:
    """Check the elite and end the run."""
    run, elite, lanes = state.run, state.elite, check_lanes(task)
    xl = check_starts(task, elite.xl, lanes, randomness.fork(stream, "starts"))
    responses, meter = solve_followers(
        task,
        repeat(elite.xu, lanes),
        Start(xl, unsolved(task, xl).solved.metric, jnp.ones(lanes, bool)),
        jnp.full((rival_count(task), task.lower.dim), jnp.nan, float),
        check_effort(task, lanes, False),
        randomness.fork(stream, "follower"),
        run.meter,
    )
    verdict = judge(task, elite.cost, responses)
    checked, pair = crown(run, elite, verdict)

    # A tie that the search broke badly leaves a verified pair, but not one that it converged on.
    margin = task.upper.margin(task.material, elite.score) + 10 * task.lower.noise
    shifted = gains(pair.score, elite.score, margin) | gains(elite.score, pair.score, margin)
    both_feasible = is_feasible(jnp.maximum(pair.score, elite.score))
    shifted &= distinct(task, pair.xl, elite.xl) | ~both_feasible
    unbounded = jnp.any(responses.solved.unbounded)
    hopeless = ~verdict.feasible & (~is_feasible(elite.score) | unbounded)
    answered = (verdict.best.violation == 0) & ~unbounded
    seen = jnp.stack([jnp.isfinite(pair.score), answered, unbounded])
    settled = (verdict.upheld & ~shifted) | hopeless
    status = jnp.where(settled, ending(pair, seen), Status.CHECK_FAILED.value)
    status = jnp.where(meter.refused, Status.BUDGET_SPENT.value, status)
    status = jnp.where(run.cut == Status.RUNNING, status, run.cut)

    # The check is one follower problem, however many lanes search it.
    meter = meter._replace(counts=meter.counts.at[-1].set(run.meter.counts[-1] + 1))
    run = choose(meter.refused, run, checked)
    return state._replace(
        run=run._replace(meter=meter, status=status, done=jnp.ones((), bool)),
        # A run cut before its first solve has no elite, and takes the check's response.
        elite=choose((state.founded == 0) & ~meter.refused, pair, elite),
    )
