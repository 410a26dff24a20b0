"""What the slots of a tape hold with today's data, where every variable is 1.

An identity between polynomials holds in floats only for finite terms of like size, and this is how
a respelling learns whether it has those.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Params(NamedTuple):
    """All the `params` with which a tape will be used."""

    leaves: Sequence[Any] = ()  # none if they are not known
    batched: bool = False  # each has a leading axis


class Samples:
    """Of one body, whose inputs are `xu`, `xl` and the params. Steps run only when asked for."""

    def __init__(
        self, inputs: Sequence[int], steps: list[Any], params: Params, apply: Callable[..., Any]
    ) -> None:
        self.variables, self.steps, self.apply = inputs[:2], steps, apply
        self.values = dict(zip(inputs[2:], params.leaves, strict=False))
        self.batched = set(inputs[2:] if params.batched else ())

    def of(self, slot: int, types: list[Any], constants: dict[int, Any]) -> np.ndarray | None:
        """Its value, with a last axis for the sets of params; None if that is traced."""
        values, wanted, due = self.values, {slot}, []
        values |= constants | {i: np.ones(types[i].shape, types[i].dtype) for i in self.variables}
        for step in reversed(self.steps):
            if any(i in wanted and i not in values for i in step.outputs):
                wanted.update(i for i in step.inputs if isinstance(i, int))
                due.append(step)
        with jax.ensure_compile_time_eval():
            for step in reversed(due):
                self._run(step)
        if not self._is_known(slot):
            return None
        value = np.asarray(values[slot])
        return np.moveaxis(value, 0, -1) if slot in self.batched else value[..., None]

    def _run(self, step: Any) -> None:
        slots = [i for i in step.inputs if isinstance(i, int)]
        if not all(map(self._is_known, slots)):
            return
        varied = {i: self.values[i] for i in slots if i in self.batched}

        def outputs(varied: dict[int, Any]) -> Any:
            return self.apply(step, self.values | varied)

        found = (jax.vmap(outputs) if varied else outputs)(varied)
        self.values.update(zip(step.outputs, found, strict=True))
        self.batched.update(step.outputs if varied else ())

    def _is_known(self, slot: int) -> bool:
        return slot in self.values and not isinstance(self.values[slot], jax.core.Tracer)
