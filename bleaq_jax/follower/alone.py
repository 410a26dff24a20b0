"""The follower's problem by itself, at one `xu`: the check, outside a run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from bleaq_jax.follower.check import search
from bleaq_jax.follower.response import Response
from bleaq_jax.functions.evaluation import measure, new_meter
from bleaq_jax.functions.scaling import Task, task_of
from bleaq_jax.numerics import randomness
from bleaq_jax.numerics.box import flatten
from bleaq_jax.problem import Problem


def search_at(
    problem: Problem, xu: ArrayTree, xl: ArrayTree | None, key: Array
) -> tuple[Task, Response]:
    """Every lane's answer to `xu`. Lane 0 starts from `xl`, or from the middle of the box."""
    # Fixing the leader's variables hands `xu` to the functions unrounded, and scales them there.
    fixed = replace(problem.upper, bounds=(xu, xu)), problem.lower, problem.params
    task, stream = task_of(Problem.tree_unflatten(None, fixed), True), randomness.stream_from(key)
    with jax.default_matmul_precision("highest"):
        frame, meter = measure(task, randomness.fork(stream, "scales"), new_meter())
        task, box = task.in_frame(frame), task.lower.box
        first = box.clip(jnp.full(task.lower.dim, 0.5)) if xl is None else box.encode(flatten(xl))
        responses, _ = search(task, jnp.zeros(task.upper.dim), first, stream, meter)
    return task, responses
