"""The end of a run: the default method's check, made once and with no repair."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.check import conclude, search
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.closing import compare, crown, ending, runs_away
from bleaq_jax.numerics.arrays import choose
from bleaq_jax.numerics.traced.ranking import is_feasible
from bleaq_jax.paper.state import State
from bleaq_jax.result import Status


def reserve(task: Task, evaluations: Array) -> Array:
    """The part of a budget that the search leaves for the check."""
    return jnp.minimum(evaluations // 2, 4000 * (1 + task.lower.dim))


def close(task: Task, state: State, stream: Array) -> State:
    """Check the elite and end the run."""
    run, elite = state.run, state.elite
    responses, meter = search(task, elite.xu, elite.xl, stream, run.meter)
    verdict = conclude(task, elite.cost, responses)
    checked, pair = crown(run, elite, verdict)

    # A tie that the search broke badly leaves a verified pair, but not one that it converged on.
    better, worse, same = compare(task, pair, elite)
    shifted = (better | worse) & ~same
    unbounded = jnp.any(responses.solved.unbounded)
    hopeless = ~verdict.feasible & (~is_feasible(elite.score) | unbounded)
    answered = (verdict.best.violation == 0) & ~unbounded
    seen = jnp.stack([jnp.isfinite(pair.score), answered, unbounded])
    settled = (verdict.upheld & ~shifted) | hopeless
    status = jnp.where(
        settled, ending(pair, runs_away(task, pair), seen), Status.CHECK_FAILED.value
    )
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
