"""Whether the follower's problem is convex, read from its tape by rules that are sound.

Convex means that the objective and each inequality are convex in `xl` where they are finite, that
each equality is affine, and that JAX's gradient is a subgradient wherever it is finite.

Start at `terms`. `reader` walks the tape, `elementwise` and `arrays` have the rule for each
operation, and `compounds` and `quadratics` find what those miss.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import tapes
from bleaq_jax.functions.convexity.blame import culprit
from bleaq_jax.functions.convexity.intervals import ZERO, Interval, is_traced, xp
from bleaq_jax.functions.convexity.quadratics import settle
from bleaq_jax.functions.convexity.reader import Reader
from bleaq_jax.functions.convexity.terms import Term
from bleaq_jax.functions.fallback import attempt
from bleaq_jax.functions.identity import digest
from bleaq_jax.functions.model import Formula, Model
from bleaq_jax.functions.structure import degrees_of


class Proof(NamedTuple):
    convex: bool
    obstacle: str  # in the user's words; empty if there is none


def proof_of(model: Model, lifted: bool = False) -> Proof:
    """For every `xu` in the leader's box and today's data. What is traced may have any value.

    With `lifted`, the problem with a variable for each kink must be convex as well, wherever those
    are on the side of their kinks that the gaps allow.
    """
    if obstacle := _unreadable(model):
        return Proof(False, obstacle)
    numbers = model.upper.bounds, model.lower.bounds, model.data(1)
    if any(map(is_traced, jax.tree.leaves(numbers))):
        return _proof_of(model, lifted)
    key = model.lower.formula, jnp.result_type(float), digest(numbers)
    return _remembered(_Question(key, model, lifted))


@dataclass(frozen=True)
class _Question:
    key: Hashable  # all that the answer depends on
    model: Model = field(compare=False)
    lifted: bool


@lru_cache(maxsize=8)
def _remembered(question: _Question) -> Proof:
    """One solve asks several times, and a proof takes a millisecond for each step of the tape."""
    return _proof_of(question.model, question.lifted)


def _proof_of(model: Model, lifted: bool) -> Proof:
    return attempt("the convexity", partial(_by_rules, model, lifted), partial(Proof, False))


def _by_rules(model: Model, lifted: bool) -> Proof:
    formula = model.lower.formula
    kinks = degrees_of(formula).kinks if lifted else ()
    with np.errstate(all="ignore"):
        for chosen in dict.fromkeys([(), kinks]):
            rows, holds = _read(model, chosen, traces=False)
            if not holds.all():
                row, count = int(holds.argmin()), formula.outline.inequalities
                role = "the objective" if row == 0 else "ineq" if row <= count else "eq"
                return Proof(False, f"{culprit(rows, row, role == 'eq')} in {role}")
    return Proof(True, "")


def convex_at(model: Model, xu: Any) -> Array:
    """The same at one flat `xu`. It and the data may be traced."""
    if _unreadable(model):
        return jnp.array(False)
    read = partial(_read, model.at(xu), (), traces=True)
    with np.errstate(all="ignore"):
        return jnp.asarray(attempt("the convexity", lambda: xp.all(read()[1]), lambda _: False))


def _unreadable(model: Model) -> str:
    formula = model.lower.formula
    if not isinstance(formula, Formula) or formula.tape.callbacks:
        return "a black box at the lower level"
    if any(model.traits.integer[1]):
        return "whole numbers at the lower level"
    return degrees_of(formula).unread


def _read(model: Model, kinks: tuple[int, ...], traces: bool) -> tuple[Term, Any]:
    """The follower's rows, and whether each has the curvature that it should."""
    tape, outline = model.lower.formula.tape, model.lower.formula.outline
    reader = Reader(tape, traces)
    reader.kinks = [tape.body.steps[number] for number in kinks]
    numbers, arrays = model.lower.constants
    constants = tapes.Constants(numbers if is_traced(numbers) else np.asarray(numbers), arrays)
    for slot, value in tapes.slots_of(tape, constants).items():
        reader.slots[slot] = reader.data(value, value, tape.types[slot])
    ends = [model.upper.bounds, model.lower.bounds, *((p, p) for p in model.params)]
    kinds = [tape.types[slot] for slot in tape.body.inputs]
    xu, box, *params = (reader.data(*pair, kind) for pair, kind in zip(ends, kinds, strict=True))
    xl = Term("xl", box.shape, Interval(box.value.lo, box.value.hi + 0.0), ZERO, False, box.doubt)
    (rows,) = reader.body(tape.body, [xu, xl, *params])
    is_inequality = np.arange(outline.rows) <= outline.inequalities
    return rows, settle(rows).convex & (rows.concave | is_inequality)
