"""Seeing through the leader's ripples: descents on F(xu, Ψ(xu)), blurred less and less.

In many variables a distribution takes too long to learn the objective's trend from values, and
hypergradients at random points around a centre show it at once. The descents ignore the leader's
constraints, which may cut the feasible set into pieces; the refiners that go on from their ends
meet them again.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.follower.traced.evolution import NICHE
from bleaq_jax.functions.scaling import Task
from bleaq_jax.numerics.arrays import finite, largest
from bleaq_jax.numerics.traced import randomness

DESCENTS = 2  # independent ones; lane `i` samples for number `i % DESCENTS`
WIDEST, NARROWEST = 0.25, 0.02  # the blur's radius, as a share of the box
MEMORY = 0.9  # of the gradient's size. A short one lets a variable recover from a visit to a pole
SAMPLES = 50  # for each descent and each doubling of the variables
LEAST_STEPS = 40


class Blur(NamedTuple):
    centres: Array  # (DESCENTS, n)
    squares: Array  # the running mean of each one's squared hypergradient
    left: Array  # steps

    def hits(self, xu: Array) -> Array:
        """How many have ended in the basin of `xu`."""
        return jnp.sum(largest(self.centres - xu) < NICHE + NARROWEST) * (self.left == 0)


def unbegun(task: Task, lanes: int, stream: Array) -> Blur:
    draw = 0.2 + 0.6 * randomness.uniform(stream, (DESCENTS, task.upper.dim))
    return Blur(task.upper.box.clip(draw), 0 * draw, jnp.full((), _steps(task, lanes), int))


def points(task: Task, blur: Blur, lanes: int, stream: Array) -> Array:
    draw = 2 * randomness.uniform(stream, (lanes, task.upper.dim)) - 1
    centres = blur.centres[jnp.arange(lanes) % DESCENTS]
    return task.upper.box.clip(centres + _radius(task, blur, lanes) * draw)


def step(task: Task, blur: Blur, gradients: Array) -> Blur:
    """An RMSProp step on the hypergradients (lanes, n) at the last `points`."""
    lanes = len(gradients)
    slopes = jnp.stack([jnp.sum(finite(gradients[i::DESCENTS]), axis=0) for i in range(DESCENTS)])
    memory = MEMORY * (blur.squares > 0)
    squares = memory * blur.squares + (1 - memory) * slopes**2
    length = 3 / math.sqrt(_steps(task, lanes)) * _radius(task, blur, lanes)
    centres = task.upper.box.clip(blur.centres - length * finite(slopes / jnp.sqrt(squares)))
    return Blur(centres, squares, blur.left - 1)


def _steps(task: Task, lanes: int) -> int:
    """Every variable has to land in its own best ripple, so more variables need more averaging."""
    return LEAST_STEPS + round(SAMPLES * math.log2(task.upper.dim) * DESCENTS / lanes)


def _radius(task: Task, blur: Blur, lanes: int) -> Array:
    return NARROWEST * (WIDEST / NARROWEST) ** (blur.left / _steps(task, lanes))
