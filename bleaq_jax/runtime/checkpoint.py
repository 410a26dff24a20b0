"""A run on disk, with enough about it to refuse the file of any other.

What the search knows is stored in the user's units, and every release goes on from that. The
working arrays are stored beside it, for the release that wrote them: with those, a resumed run
ends exactly as an unbroken one.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import storage
from bleaq_jax.functions import identity
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.leader.books import Knowledge, Limits
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result
from bleaq_jax.runtime import environment

FORMAT = storage.Format("checkpoint", 2)
ROWS = ("run.history", "run.spending")  # their length follows the budget of generations
PROBES = 256  # points at which functions are compared where their tapes cannot be
ADVICE = "Choose another path, or delete the file to start again."


class Checkpoint(NamedTuple):
    path: Path
    settings: dict[str, Any]  # what must be equal for a run to go on from the file
    model: Model
    fingerprint: str
    probes: list[Any]
    doubt: str = ""  # why the run has stopped taking its follower for convex
    supervisor: Any = None  # who counts the calls that failed


class Stored(NamedTuple):
    known: Knowledge | None
    state: dict[str, np.ndarray]  # empty unless this source wrote it, for these very functions
    xu: Any  # the best so far
    doubt: str  # under which that state was reached


def checkpoint_of(
    path: Path, method: Any, problem: Problem, words: Any, x0: Any, limits: Limits
) -> Checkpoint:
    settings = {
        "precision": jnp.result_type(float).name,
        "problem": identity.digest(problem),
        "method": identity.describe(method),
        "seed": words.tolist(),
        "x0": identity.digest(x0),
        "budget of evaluations": int(limits.evaluations),
    }
    model = read(problem, derivatives=False)
    return Checkpoint(
        path, settings, model, identity.fingerprint(model), identity.probe(model, PROBES)
    )


def save(checkpoint: Checkpoint, known: Knowledge | None, state: Any, result: Result) -> None:
    header = {
        "settings": checkpoint.settings,
        "source": environment.source(),
        "maker": environment.maker(),
        "fingerprint": checkpoint.fingerprint,
        "doubt": checkpoint.doubt,
        "answer": {
            "point": [np.asarray(result.xu).tolist(), np.asarray(result.xl).tolist()],
            "values": [float(result.upper_value), float(result.lower_value)],
        },
    }
    if checkpoint.supervisor and checkpoint.supervisor.failures:
        header["failures"] = checkpoint.supervisor.failures, checkpoint.supervisor.first_error
    arrays = {"known": known, "state": state, "probes": checkpoint.probes}
    storage.write(checkpoint.path, FORMAT, header, arrays)


def load(checkpoint: Checkpoint) -> Stored:
    """What the file holds, if it is this run's."""
    path = checkpoint.path
    header, arrays = storage.read(path, FORMAT)
    try:
        for name, value in checkpoint.settings.items():
            if header["settings"].get(name) != value:
                raise ValueError(f"{path} is the checkpoint of a run with another {name}. {ADVICE}")
        known: Knowledge | None
        if header["version"] == 1:
            known, probes = _knowledge_in_format_1(arrays), header["probes"]
            alike = identity.agree(probes, identity.probe(checkpoint.model))
        else:
            parts = _named(arrays, "known.")
            known = Knowledge(*(parts[name] for name in Knowledge._fields)) if parts else None
            alike = identity.agree([arrays.get(f"probes.{i}") for i in (0, 1)], checkpoint.probes)
        answer = header["answer"]
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    # Tapes differ between releases and machines. Then only values can be compared.
    same = header.get("fingerprint") == checkpoint.fingerprint
    if not (alike and (same or header.get("maker") != environment.maker())) or not _gives(
        checkpoint.model, answer, everywhere=not same
    ):
        raise ValueError(
            f"{path} is the checkpoint of another problem: the functions differ. {ADVICE}"
        )
    if checkpoint.supervisor and "failures" in header:
        checkpoint.supervisor.include(*header["failures"])
    exact = same and header["source"] == environment.source()
    state, doubt = (_named(arrays, "state."), header.get("doubt", "")) if exact else ({}, "")
    return Stored(known, state, answer["point"][0], doubt)


def exact_state(stored: Stored, engine: Any, start: Any) -> Any:
    """The stored working arrays under the new limits, or None if they are not this engine's."""
    types, limits = engine.types(*start), start[-1]
    arrays, wanted = dict(stored.state), storage.named_leaves(types)
    for name in set(ROWS) & arrays.keys():
        kept = arrays[name][: limits.history]
        blank, more = np.nan if kept.dtype.kind == "f" else 0, limits.history - len(kept)
        arrays[name] = np.pad(kept, ((0, more), (0, 0)), constant_values=blank)
    found, needed = (
        {
            (name, leaf.shape, leaf.dtype) if engine.fixed_shapes else name
            for name, leaf in leaves.items()
        }
        for leaves in (arrays, wanted)
    )
    if found != needed:
        return None
    state = jax.tree.unflatten(jax.tree.structure(types), [arrays[name] for name in wanted])
    return state._replace(run=state.run._replace(limits=limits))


def knowledge_in(checkpoint: Checkpoint, stored: Stored) -> Knowledge:
    if stored.known is None:
        raise ValueError(
            f"{checkpoint.path} holds another state than this method keeps. Finish the run with "
            f"the code that wrote it, or start again from x0 = {stored.xu}."
        )
    return stored.known


def _named(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}


def _knowledge_in_format_1(arrays: dict[str, np.ndarray]) -> Knowledge:
    """That format held only working arrays, in unit coordinates and scaled."""

    def members(level: int, name: str) -> np.ndarray:
        if "elite.xu" in arrays:  # the paper's methods
            order = np.argsort(arrays["population.pair.score"], kind="stable")
            unit = np.vstack([arrays[f"elite.{name}"], arrays[f"population.pair.{name}"][order]])
        else:
            unit = arrays[f"population.{name}"]
        box = _named(arrays, f"run.frame.boxes.{level}.")
        return np.clip(box["origin"] + box["width"] * unit, box["low"], box["high"])

    generations = arrays["run.generation"]
    scales = np.array([arrays[f"run.frame.scales.{level}"][0] for level in (0, 1)])
    rows = arrays["run.history"][:generations] * scales, arrays["run.spending"][:generations]
    return Knowledge(
        members(0, "xu"), members(1, "xl"), generations, *rows, arrays["run.meter.counts"]
    )


def _gives(model: Model, answer: dict[str, Any], everywhere: bool) -> bool:
    """Call each black box once, or each level if `everywhere`, where the file knows its value."""
    xu, xl = (np.array(x, jnp.result_type(float)) for x in answer["point"])
    for level, side in enumerate(model.sides):
        known = answer["values"][level] * (-1 if side.maximize else 1)
        plain = side.formula.outline.m == xl.size  # else it takes multipliers too
        plain &= not side.formula.tape.noisy
        if (everywhere or side.formula.tape.callbacks) and plain and np.isfinite(known):
            value = np.asarray(model.outputs(level, xu, xl))[0]
            if not identity.close(known, value, near_zero=True):
                return False
    return True
