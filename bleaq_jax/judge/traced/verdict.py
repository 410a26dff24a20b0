"""Whether an answer stands against the best that a search could find. Values are scaled."""

import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions.scaling import SPREAD, Task
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.traced.ranking import gains, is_feasible

HUGE = 1e10  # a width; and a variation of f, over 1 + |f|
EXCUSED = 1e-6  # of 1 + |f|, in the user's units: no noise excuses a larger gap


def upholds(
    task: Task,
    cost: Array,
    least: Array,
    unbounded: Array,
    allowed: Array | float = 0,
    differing: Array | float = 1,
) -> Array:
    """`cost` is the answer's fitness and `least` the search's; a wider gap may be `allowed`. It
    may be known that only a share of f's variation is in the variables that are `differing`."""
    margin = jnp.maximum(differing * gap_margin(task, cost), 2 * tie_margin(task, cost))
    stands = ~gains(least, cost, jnp.maximum(margin, allowed))
    return stands & ~unbounded & ~_is_blind(task, cost)


def certifies(task: Task, cost: Array, floor: Array) -> Array:
    """Whether an answer of this fitness meets a bound, in the user's units as well as scaled."""
    visible = max(tolerances.NEGLIGIBLE, tolerances.GAP()) * _size(task, cost)
    return is_feasible(cost) & (cost - floor <= jnp.minimum(gap_margin(task, cost), 5 * visible))


def _size(task: Task, cost: Array) -> Array:
    """The user's 1 + |f|, scaled."""
    return 1 / task.lower.scale[0] + jnp.where(is_feasible(cost), jnp.abs(cost), 0)


def _is_blind(task: Task, cost: Array) -> Array:
    """Whether a huge box makes f vary so much that its values near the answer are lost in that."""
    return (jnp.max(task.lower.box.width) >= HUGE) & (_size(task, cost) * HUGE < 1)


def is_coarse(task: Task, cost: Array) -> Array:
    """Whether the gap's margin is wide in the user's units."""
    return gap_margin(task, cost) > max(EXCUSED, 1e2 * tolerances.GAP()) * _size(task, cost)


def tie_margin(task: Task, cost: Array) -> Array:
    """Follower values that differ by less than this are equal."""
    return _or_noise(task, task.lower.margin(task.lower.tie, cost), cost)


def gap_margin(task: Task, cost: Array) -> Array:
    """A follower that can gain more than this has not been solved."""
    gap, tie = (task.lower.margin(part, cost) for part in (tolerances.GAP(), task.lower.tie))
    return _or_noise(task, jnp.maximum(gap, 2 * tie), cost)


def _or_noise(task: Task, margin: Array, cost: Array) -> Array:
    if task.lower.exact:
        return margin
    most = EXCUSED * _size(task, cost)
    return jnp.maximum(margin, jnp.minimum(SPREAD * task.lower.grain, most))
