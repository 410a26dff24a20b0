"""A problem as every layer above sees it: flat bounds, formulas without numbers, and data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax import internals
from bleaq_jax.functions import gathering, tapes
from bleaq_jax.functions.operations import Operation, Outline, Request, perform
from bleaq_jax.numerics.arrays import is_key

FFI_TARGET = "bleaq_jax_request"


@jax.tree_util.register_static
class Formula:
    """All of a level's functions as one, with the objective to be minimised."""

    def __init__(self, tape: tapes.Tape, outline: Outline, rules: str = "") -> None:
        self.tape, self.outline = tape, outline
        self.digest = f"{tape.digest} {rules} {outline}"  # means the same in every process
        self._key = self.digest, tuple(map(_Identity, tape.callbacks))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def outputs(self) -> Any:
        """From a flat `xu`, a flat `xl` and `Model.data` to the objective, ineq and eq."""
        tape = self.tape

        @jax.jit  # so that Python replays the tape once, however many call sites there are
        def outputs(xu: Array, xl: Array, data: Any) -> Array:
            params, constants = data
            return tapes.replay(tape.body, tapes.slots_of(tape, constants), [xu, xl, *params])[0]

        return outputs

    def held_by_rules(self, data: Any) -> tuple[Any, ...]:
        """What the user's own derivative rules close over, if they are used."""
        if not (self.tape.custom and self.outline.differentiable):
            return ()
        point = (jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in self.outline[:2])
        slopes = jax.make_jaxpr(jax.jacrev(self.outputs, (0, 1)))(*point, data)
        tape, constants = tapes.record(slopes)
        return *tape.callbacks, *constants.arrays

    @cached_property
    def gathers(self) -> bool:
        """Whether it has black boxes that can get the calls of a batch at once."""
        return gathering.can_gather(self.tape)

    def gathered(self, packed: Array, data: Any) -> Array:
        """Outputs at rows of `xu`, `xl` and a flag that says whether to compute them."""
        n = self.outline.n
        return gathering.gathered(
            self.tape, data, packed[:, :n], packed[:, n:-1], packed[:, -1] > 0
        )

    def answer(self, request: Request, packed: Array, data: Any) -> Array:
        if request.sparse and request.operation == Operation.VALUES and self.gathers:
            return self.gathered(packed, data)
        return perform(lambda *z: self.outputs(*z, data), self.outline, request, packed)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Remote:
    """In place of a `Formula` that is compiled apart. Its constants are a ticket that names it."""

    outline: Outline

    def answer(self, request: Request, packed: Array, data: Any) -> Array:
        result = request.types(self.outline)[1]
        return internals.foreign_call.bind(
            data[1], packed, target=FFI_TARGET, code=request.code, shape=result.shape
        )


class Side(NamedTuple):
    """One level."""

    formula: Any  # a Formula, or what stands in for one
    bounds: tuple[Any, Any]  # flat
    maximize: Any
    constants: Any
    region: Any = None  # the origin and the width of the starts, if the bounds are far too wide


class Kind(NamedTuple):
    """Those of several followers that share a formula. They lie along the first axis.

    In place of `xu` the formula takes `xu` and all of `xl`, in place of `xl` a member's own
    variables, and after `params` that member's `data`.
    """

    formula: Formula
    constants: Any
    data: tuple[Any, ...]
    members: Any  # their places in the list of followers
    variables: Any  # (members, own), in the flat `xl`
    rows: Any  # (members, own), among the lower level's constraints
    kinks: Any  # (members, own): the places of their gaps, which follow all those constraints
    maximize: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What a problem asks for beyond continuous variables and an optimistic follower."""

    integer: tuple[tuple[bool, ...], tuple[bool, ...]] = ((), ())  # for each variable of each level
    multipliers: bool = False  # the leader's formula takes them after `xl`
    pessimistic: bool = False
    independent: bool = False  # of several followers, none depends on another's variables

    def optimistic(self) -> "Traits":
        return replace(self, pessimistic=False)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Convexity:
    """How a compiled search may take a follower for convex."""

    quadratic: bool  # with linear constraints, once its kinks have slacks
    proved: bool  # for every `xu`; else each solve tests it, by its Hessian or by the rules
    kinks: tuple[int, ...] = ()  # the steps of its tape that get slacks


class Model(NamedTuple):
    upper: Side
    lower: Side
    params: tuple[Any, ...]  # the leaves of the problem's
    traits: Traits = Traits()
    solver: Side | None = None  # the user's own, for the follower
    convex: Convexity | None = None  # only on its way into a compiled search
    kinds: tuple[Kind, ...] = ()  # of several followers; `lower` then sums their objectives
    ticket: Any = None  # under which a program that holds the formulas asks whether to go on

    @property
    def followers(self) -> int:
        """How many were given as a list."""
        return sum(kind.members.size for kind in self.kinds)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.upper, self.lower

    @property
    def calls_python(self) -> bool:
        return any(side.formula.tape.callbacks for side in self.parts)

    @property
    def noisy(self) -> bool:
        return any(isinstance(s.formula, Formula) and s.formula.tape.noisy for s in self.parts)

    @property
    def parts(self) -> tuple[Side | Kind, ...]:
        return (*self.sides, *self.kinds) if self.solver is None else (*self.sides, self.solver)

    @property
    def features(self) -> list[str]:
        """Of `integer`, `solver`, `multipliers`, `pessimistic`, `noisy` and games."""
        traits = vars(self.traits) | {"integer": any(map(any, self.traits.integer))}
        traits |= {"solver": self.solver, "noisy": self.noisy, "several followers": self.kinds}
        del traits["independent"]
        return [name for name, used in traits.items() if used]

    def require_plain(self) -> None:
        if self.features:
            raise ValueError(
                f"{' and '.join(self.features)} cannot be used with init and step, or with the "
                "paper's methods. Call solve with BLEAQ()."
            )

    def at(self, xu: Any) -> "Model":
        """With the leader's variables fixed."""
        return self._replace(upper=self.upper._replace(bounds=(xu, xu), region=None))

    def with_guesses(self) -> "Model":
        """With 1 in place of each traced number, as weights and capacities are positive."""
        boxed = self.with_bounds(*(_guessed_box(*side.bounds) for side in self.sides))
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if _is_traced(x) else x, boxed)

    def require_no_hidden_tracers(self) -> None:
        """A custom rule is Python, so what it closes over is not lifted out of the tape."""
        for name, side in zip(("upper", "lower"), self.sides, strict=True):
            held = side.formula.held_by_rules((self.params, side.constants))
            if any(isinstance(value, jax.core.Tracer) for value in held):
                raise TypeError(
                    f"{name} level: a custom derivative rule cannot close over a traced value. "
                    "Pass that value to the function that has the rule, as an argument."
                )

    def with_bounds(self, upper: Any, lower: Any) -> "Model":
        return self._replace(
            upper=self.upper._replace(bounds=upper),
            lower=self.lower._replace(bounds=lower),
            solver=self.solver and self.solver._replace(bounds=lower),
        )

    def data(self, level: int) -> Any:
        return self.params, self.sides[level].constants

    def outputs(self, level: int, xu: Any, xl: Any) -> Array:
        return self.sides[level].formula.outputs(xu, xl, self.data(level))

    def remote(self, ticket: int = 0) -> "Model":
        """What is left of a model without its formulas: the same for all of one shape."""
        upper, lower = (
            side._replace(formula=Remote(side.formula.outline), constants=np.int32(ticket))
            for side in self.sides
        )
        return Model(upper, lower, ())


def _guessed_box(low: Any, high: Any) -> tuple[Any, Any]:
    """Shares are the likeliest variables. It has a width, since in a point everything is convex."""
    if _is_traced(high):
        high = np.maximum(
            np.full(high.shape, 0.75, high.dtype), 0 if _is_traced(low) else low + 0.5
        )
    return (np.minimum(0.25, high - 0.5) if _is_traced(low) else low), high


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and not is_key(x)


class _Identity:
    """Equal for equal callbacks, without asking an array whether it is true."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: Any) -> bool:
        try:
            return self.value is other.value or (self.value == other.value) is True
        except (ValueError, TypeError):
            return False
