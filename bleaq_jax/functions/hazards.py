"""Which of the solver's guards a formula needs, as read from its tape."""

from bleaq_jax.functions.tapes import Tape

CHEAP = 20_000  # numbers in all its arrays: computing a batch then costs about as much as a branch

# Finite slopes wherever the values are finite. A pole makes the value infinite too.
_POLES = {"log", "log1p", "log2", "tan"}
_ARITHMETIC = {"add", "add_any", "sub", "mul", "neg", "square", "abs", "sin", "cos"}
_SUMS = {"dot_general", "reduce_sum", "cumsum"}
_MOVES = {
    *("slice", "split", "concatenate", "stack", "pad", "squeeze", "reshape", "transpose", "rev"),
    *("broadcast_in_dim", "convert_element_type", "iota"),
}
# JAX has derivatives of every order for these, too.
_FUNCTIONS = {"div", "exp", "expm1", "sqrt", "rsqrt", "tanh", "logistic", "integer_pow", "pow"}
_CHOICES = {"max", "min", "select_n", "reduce_max", "reduce_min", "lt", "le", "gt", "ge", "eq"}


def is_plainly_differentiable(tape: Tape) -> bool:
    """Without a trial, which takes as long as loading a compiled search. Where unsure, no."""
    known = _POLES | _ARITHMETIC | _SUMS | _MOVES | _FUNCTIONS | _CHOICES | {"reduce_prod"}
    return all(step.primitive.name in known for step in tape.body.steps)


def is_cheap(tape: Tape) -> bool:
    """Whether a batch that nobody needs may as well be computed."""
    loops = any(step.bodies for step in tape.body.steps)
    return not (loops or tape.callbacks) and sum(kind.size for kind in tape.types) <= CHEAP


def has_finite_slopes(tape: Tape) -> bool:
    """Wherever its values are finite, short of overflow. Where unsure, no."""
    safe = _POLES | _ARITHMETIC | _SUMS | _MOVES
    return all(
        step.primitive.name in safe
        or (step.primitive.name == "integer_pow" and step.params.get("y", 0) > 0)
        for step in tape.body.steps
    )
