"""A solver as one program for each stage of its step, which the host calls in turn.

Tracing and most of XLA's passes use one thread each. With several programs, XLA works on the first
ones while Python traces the next. And a rare phase is compiled only if a run gets there.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from bleaq_jax.leader.traced import rounds
from bleaq_jax.leader.traced.state import Phase
from bleaq_jax.method import BLEAQ
from bleaq_jax.runtime.executables import Executable

RARE = Phase.RESTART, Phase.BLUR
USUAL = tuple(phase for phase in Phase if phase not in RARE)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Change:
    """What a stage returns. Each array costs microseconds, so only the new ones are in it."""

    new: list[Any]
    sources: tuple[int, ...] = field(metadata={"static": True})  # among the given arrays, then new
    structure: Any = field(metadata={"static": True})

    @staticmethod
    def of(tree: Any, arrays: list[Any]) -> "Change":
        leaves, structure = jax.tree.flatten(tree)
        old = {id(array): place for place, array in enumerate(arrays)}
        new = {id(leaf): leaf for leaf in leaves if id(leaf) not in old}
        places = old | {key: place for place, key in enumerate(new, len(arrays))}
        return Change(list(new.values()), tuple(places[id(leaf)] for leaf in leaves), structure)

    def leaves(self, given: list[Any]) -> list[Any]:
        arrays = given + self.new
        return [arrays[place] for place in self.sources]


def _stage(stage: Any, phases: tuple[Phase, ...]) -> Any:
    def function(method: BLEAQ, model: Any, state: Any, *earlier: Any) -> Change:
        with jax.default_matmul_precision("highest"):
            parts = method._parts(model, state.run.limits, state.run.frame)
            outcome = stage(parts._replace(phases=phases), state, *earlier)
        return Change.of(outcome, jax.tree.leaves((state, earlier)))

    function.__name__ = stage.__name__[1:] + ("" if phases == USUAL else f"_{phases[0].name}")
    return function


_USUAL = [_stage(stage, USUAL) for stage in rounds.STAGES]
_RARE = {  # a run that is cut short turns to its check within the step
    phase: [
        _stage(stage, (phase, Phase.CHECK)) if stage in rounds.BY_PHASE else shared
        for stage, shared in zip(rounds.STAGES, _USUAL, strict=True)
    ]
    for phase in RARE
}


def arguments_after(state: Any, stages: Sequence[Executable]) -> list[Any]:
    """The types that a stage takes, after the model."""
    trees = [state]
    for change in (stage.notes[1] for stage in stages):
        trees.append(change.structure.unflatten(change.leaves(jax.tree.leaves(trees))))
    return trees


def functions_for(phase: Any) -> list[Any]:
    """Each takes the model, the state and what all earlier ones returned. The last one gives the
    next state."""
    return _RARE.get(phase, _USUAL)


def rare_functions(state: Any) -> Iterator[tuple[int, Any]]:
    """Those that a run with such a state may come to need, and their places in a step."""
    for phase, own in zip(RARE, (state.restarts, state.blur), strict=True):
        if own:
            yield from ((i, f) for i, f in enumerate(_RARE[phase]) if f not in _USUAL)


def advance(
    programs: Callable[[int], Sequence[Executable]], model: Any, state: Any, steps: Any
) -> Any:
    """As `engines.advance`, by the `programs` of each phase."""
    fixed = jax.device_put(jax.tree.leaves(model))
    while not np.asarray(state.run.done) and np.asarray(state.run.rounds) < steps:
        arrays = jax.tree.leaves(state)
        for program in programs(int(state.phase)):
            change = program(*fixed, *arrays)
            arrays += (leaves := change.leaves(arrays))
        state = change.structure.unflatten(leaves)
    return state
