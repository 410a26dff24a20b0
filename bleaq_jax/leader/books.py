"""What either driver is given and hands on: its limits, and what it knows."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.budget import DEFAULT_GENERATIONS, Budget
from bleaq_jax.numerics.arrays import namespace
from bleaq_jax.result import (
    Broken,
)

TIGHT_BUDGET = 500_000  # under this many evaluations, idle lanes are too expensive to compute


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limits:
    """A budget as the compiled program sees it: only a change of regime compiles again."""

    generations: Any
    evaluations: Any
    history: int = field(metadata={"static": True})  # rows to keep
    tight: bool = field(metadata={"static": True})
    lockstep: bool = field(default=False, metadata={"static": True})  # work is cheaper than tests


def limits_of(budget: Budget | Limits | None) -> Limits:
    if isinstance(budget, Limits):
        return budget
    if not isinstance(budget, Budget | None):
        raise TypeError(
            f"budget must be a Budget, such as Budget(evaluations=10**5), not {budget!r}"
        )
    budget, dtype = budget or Budget(), jnp.result_type(int)
    most = _most()
    generations = int(budget.generations or DEFAULT_GENERATIONS)
    evaluations = min(int(budget.evaluations or most), most)
    history = max(DEFAULT_GENERATIONS, 1 << (min(generations, 2**16) - 1).bit_length())
    counts = np.array(min(generations, most), dtype), np.array(evaluations, dtype)
    limits = Limits(*counts, history, evaluations < TIGHT_BUDGET)
    return limits if jax.default_backend() == "cpu" else in_lockstep(limits)


def in_lockstep(limits: Limits) -> Limits:
    """The form for an accelerator, unless evaluations are capped: a cap takes a test at each."""
    return replace(limits, lockstep=bool(limits.evaluations >= _most()))


def _most() -> int:
    return int(np.iinfo(jnp.result_type(int)).max) // 2


class Knowledge(NamedTuple):
    """What a search knows, in the user's units. Checkpoints store it, so its fields stay."""

    xu: np.ndarray  # (members, n), best first
    xl: np.ndarray  # (members, m)
    generations: Any
    history: np.ndarray  # (generations, 2): the elite's F and f, as minimised
    spending: np.ndarray  # (generations, 2)
    counts: np.ndarray  # (5,)


def broken_of(levels: Any, upper: Any, lower: Any) -> tuple[Any, Broken]:
    """The largest of the two levels' excesses, and the constraint that has it."""
    xp, table = namespace(upper), [(-1, 0, 0)]
    for level, side in enumerate(levels[:2]):
        sizes = side.formula.outline.inequalities, side.formula.outline.equalities
        table += [(level, kind, i) for kind in (0, 1) for i in range(sizes[kind])]
    excess = xp.concatenate([xp.zeros(1), upper, lower])
    level, kind, position = xp.asarray(table)[xp.argmax(excess)]
    return xp.max(excess), Broken(level, kind > 0, position)
