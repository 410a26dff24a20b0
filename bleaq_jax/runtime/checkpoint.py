"""A run's state on disk, with enough about the run to refuse the state of any other."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import storage
from bleaq_jax.functions.identity import agree, close, describe, digest, flat, probe
from bleaq_jax.functions.reading import inspect_problem
from bleaq_jax.methods.bookkeeping import Limits, Method
from bleaq_jax.numerics.arrays import eps
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result

FORMAT = storage.Format("checkpoint", 1)
ROWS = ("run.history", "run.spending")  # their length follows the budget of generations


class Checkpoint(NamedTuple):
    path: Path
    problem: Problem
    settings: dict[str, Any]  # what must be equal for a run to go on from the file
    probes: list[Any]


def checkpoint_of(
    path: Path, method: Method, problem: Problem, words: Any, x0: Any, limits: Limits
) -> Checkpoint:
    settings = {
        "precision": jnp.result_type(float).name,
        "problem": digest(problem),
        "method": describe(method),
        "seed": words.tolist(),
        "x0": digest(x0),
        "budget of evaluations": int(limits.evaluations),
    }
    return Checkpoint(path, problem, settings, probe(problem))


def save(checkpoint: Checkpoint, state: Any, result: Result) -> None:
    answer = {
        "point": [flat(result.xu).tolist(), flat(result.xl).tolist()],
        "values": [float(result.upper_value), float(result.lower_value)],
    }
    header = {"settings": checkpoint.settings, "probes": checkpoint.probes, "answer": answer}
    storage.write(checkpoint.path, FORMAT, header, state)


def load(checkpoint: Checkpoint, types: Any, limits: Limits) -> Any:
    """The stored state, which must have the structure and shapes of `types`, under `limits`."""
    path, advice = checkpoint.path, "Choose another path, or delete the file to start again."
    header, arrays = storage.read(path, FORMAT)
    for name, value in checkpoint.settings.items():
        if header["settings"].get(name) != value:
            raise ValueError(f"{path} is the checkpoint of a run with another {name}. {advice}")
    if not (
        agree(header["probes"], checkpoint.probes)
        and _black_boxes_agree(checkpoint, header["answer"])
    ):
        raise ValueError(
            f"{path} is the checkpoint of another problem: the functions differ. {advice}"
        )

    wanted = storage.named_leaves(types)
    for name in set(ROWS) & arrays.keys():
        kept = arrays[name][: limits.history]
        blank, more = np.nan if kept.dtype.kind == "f" else 0, limits.history - len(kept)
        arrays[name] = np.pad(kept, ((0, more), (0, 0)), constant_values=blank)
    stored, needed = (
        {(name, leaf.shape, leaf.dtype) for name, leaf in leaves.items()}
        for leaves in (arrays, wanted)
    )
    if stored != needed:
        raise ValueError(
            f"{path} was written by a release whose solver keeps another state (it differs at "
            f"{min(name for name, *_ in stored ^ needed)}). Finish the run with that release, or "
            f"start again from x0 = {np.array2string(np.array(header['answer']['point'][0]))}."
        )
    state = jax.tree.unflatten(jax.tree.structure(types), [arrays[name] for name in wanted])
    return state._replace(run=state.run._replace(limits=limits))


def _black_boxes_agree(checkpoint: Checkpoint, answer: dict[str, Any]) -> bool:
    """Call each level that could not be probed once, where the stored run knows its value."""
    problem, (xu, xl) = checkpoint.problem, map(jnp.array, answer["point"])
    levels = problem.upper, problem.lower
    for i, functions in enumerate(inspect_problem(problem, False)):
        known = answer["values"][i] * (-1 if levels[i].maximize else 1)
        if checkpoint.probes[i] is None and np.isfinite(known):
            value = np.asarray(functions.outputs(xu, xl, problem.params))[0]
            if not close(known, value, floor=eps() ** 0.75):
                return False
    return True
