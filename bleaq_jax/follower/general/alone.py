"""The follower's problem by itself, at one `xu`: the check, outside a run."""

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.general.check import search
from bleaq_jax.follower.general.response import Response
from bleaq_jax.functions.evaluation import measure, new_meter
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.scaling import Task, task_of
from bleaq_jax.numerics import randomness


def search_at(model: Model, xu: Array, xl: Array | None, key: Array) -> tuple[Task, Response]:
    """Every lane's answer to `xu`. Lane 0 starts from `xl`, or from the middle of the box."""
    # Fixing the leader's variables hands `xu` to the functions unrounded, and scales them there.
    fixed = model._replace(upper=model.upper._replace(bounds=(xu, xu)))
    task, stream = task_of(fixed, True), randomness.stream_from(key)
    with jax.default_matmul_precision("highest"):
        frame, meter = measure(task, randomness.fork(stream, "scales"), new_meter())
        task, box = task.in_frame(frame), task.lower.box
        first = box.clip(jnp.full(task.lower.dim, 0.5)) if xl is None else box.encode(xl)
        responses, _ = search(task, jnp.zeros(task.upper.dim), first, stream, meter)
    return task, responses
