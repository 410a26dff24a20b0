"""Which of the user's operations keeps a follower from being solved as an LP or a QP."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from bleaq_jax.functions.fallback import attempt
from bleaq_jax.functions.loops import steps_in
from bleaq_jax.functions.model import Formula, Model
from bleaq_jax.functions.rules import jaxs_own
from bleaq_jax.functions.structure import KINKS, SMOOTH, degrees_of, slot_powers
from bleaq_jax.functions.tapes import CUSTOM_RULES, Step

# These are obstacles whatever they are taken of, so the search for one ends there.
FUNCTIONS = SMOOTH - {"div", "integer_pow", "pow"} | {"sort", "stop_gradient"}
PHRASES = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison of xl"),
    **dict.fromkeys(("gather", "dynamic_slice"), "an index that depends on xl"),
    "div": "a division by xl",
    "pow": "a power that holds xl",
    "convert_element_type": "`astype` of xl",
    "scan": "a loop over xl",
}
SPELLINGS = {"clamp": "lax.clamp", "logistic": "sigmoid", "custom_linear_solve": "linalg.solve"}


def obstacle_in(model: Model) -> str:
    """In the user's words; empty if there is none."""
    upper, lower = (side.formula for side in model.sides)
    return (
        _no_slopes(lower, "lower")
        or degrees_of(lower).unread
        or attempt("the obstacle", partial(_operation_in, lower), str)
        or _no_slopes(upper, "upper")
    )


def _no_slopes(formula: Formula, level: str) -> str:
    if formula.outline.differentiable:
        return ""
    names = {step.primitive.name for step in steps_in([formula.tape.body])}
    if formula.tape.callbacks:
        return f"a black box at the {level} level"
    if "while" in names:
        return f"`while_loop` at the {level} level"
    if formula.tape.custom:
        return f"a custom derivative rule at the {level} level"
    return f"no derivatives at the {level} level"


@lru_cache(maxsize=64)
def _operation_in(formula: Formula) -> str:
    """Of the first row whose power of `xl` is too high."""
    outline = formula.outline
    limits = np.append(2, np.ones(outline.rows - 1, int))
    rows = np.flatnonzero(degrees_of(formula).powers > limits)
    if not rows.size:
        return ""
    row, powers = int(rows[0]), slot_powers(formula)
    role = "the objective" if row == 0 else "ineq" if row <= outline.inequalities else "eq"
    step = _culprit(formula, row, {slot for slot, power in powers.items() if power > limits[row]})
    nonlinear = any(powers.get(slot, 0) > 1 for slot in _slots(step.inputs))
    if step.primitive.name == "abs" and formula.tape.types[step.inputs[0]].dtype.kind == "c":
        return f"`abs` of a complex term in {role}"
    return f"{_phrase(step, limits[row], nonlinear)} in {role}"


def _culprit(formula: Formula, row: int, too_high: set[int]) -> Step:
    """Follow a row back to the step at which its power becomes too high."""
    tape = formula.tape
    makers = {slot: step for step in tape.body.steps for slot in step.outputs}
    step = makers[tape.body.outputs[0]]
    while step.primitive.name == "concatenate":  # the other rows have other limits
        for part in step.inputs:
            if row < (size := tape.types[part].size):
                break
            row -= size
        step = makers[part]
    while step.primitive.name not in FUNCTIONS and (
        sources := [slot for slot in _slots(step.inputs) if slot in too_high]
    ):
        step = makers[sources[0]]
    inside = (
        inner
        for inner in steps_in(step.bodies)
        if not inner.bodies
        and too_high.intersection(inner.outputs)
        and (inner.primitive.name in FUNCTIONS or too_high.isdisjoint(_slots(inner.inputs)))
    )
    return next(inside, step)


def _phrase(step: Step, limit: int, nonlinear: bool) -> str:
    name = step.primitive.name
    if name in ("mul", "dot_general"):
        return f"a product of {'three' if limit == 2 else 'two'} factors that hold xl"
    if name in ("square", "integer_pow"):
        term = "a nonlinear term" if nonlinear else "xl"
        return f"{term} to the power {step.params.get('y', 2)}"
    if name in CUSTOM_RULES:
        own = jaxs_own(step.params)
        return f"`{own.lstrip('_')}` of xl" if own else "a custom derivative rule"
    spelled = SPELLINGS.get(name, name.removeprefix("reduce_"))
    if name in KINKS:  # those of affine terms are read, unless they are nested
        return f"`{spelled}` {'of a nonlinear term' if nonlinear else 'inside a loop or a branch'}"
    return PHRASES.get(name, f"`{spelled}` of xl")


def _slots(inputs: tuple[Any, ...]) -> list[int]:
    return [slot for slot in inputs if isinstance(slot, int)]
