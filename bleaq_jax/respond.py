"""The follower's answer as a differentiable function."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bleaq_jax import internals
from bleaq_jax.follower.choice import convexity_in, exact_for, responds_on_host
from bleaq_jax.follower.host import anchoring
from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.follower.traced import answering, slopes
from bleaq_jax.follower.traced.slopes import Anchor
from bleaq_jax.functions.model import Convexity, Model, Traits
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.regions import may_be_too_wide
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics.arrays import AnyArray
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.runtime import games, programs
from bleaq_jax.runtime.engines import hosting
from bleaq_jax.runtime.running import with_regions
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.settings import unguarded


@unguarded
def respond(problem: Problem, xu: Any, *, seed: Any = 0, start: Any = None) -> Any:
    """The follower's optimal `xl` at `xu`, or the equilibrium of several followers.

    It works under `jit` and `vmap`. Derivatives with respect to `xu`, `params` and the follower's
    bounds come from the implicit function theorem on the active constraints and kinks.

    The answer is NaN if the follower is infeasible, unbounded or nowhere finite. Its derivative is
    NaN where there is none, as along a flat set of answers.

    Args:
        problem: Its leader only breaks ties.
        xu: Taken as given, inside the leader's bounds or not.
        seed: For the global search, which a follower that is proved convex does not need.
        start: An `xl` to descend from, in place of the global search; as a rule the last answer.
            It has no derivative.
    """
    model = read(problem)
    traits = model.traits
    refused = [name for name in model.features if name != "integer" or any(traits.integer[1])]
    if refused and not model.kinds:
        raise ValueError(
            f"respond does not take a problem with {' or '.join(refused)}; verify does"
        )
    xu = flatten(shaped_like(problem.upper, xu, "xu"))
    guess = (
        model.lower.bounds[0]
        if start is None
        else flatten(shaped_like(problem.lower, start, "start"))
    )
    guess = lax.stop_gradient(guess) if isinstance(guess, jax.core.Tracer) else guess
    if model.kinds:
        xl = games.equilibrium(problem, model, xu, None if start is None else guess, words_of(seed))
        return unflatten(xl, problem.lower.bounds[0])
    plain = Traits((tuple(False for _ in traits.integer[0]), traits.integer[1]))
    xl, _ = _answer(start is not None, model._replace(traits=plain), xu, guess, words_of(seed))
    return unflatten(xl, problem.lower.bounds[0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(
    local: bool, model: Model, xu: Array, start: Array, words: Array
) -> tuple[Array, Anchor]:
    outline, kinked = model.lower.formula.outline, answering.has_slacks(model)
    if (
        local
        and outline.differentiable
        and outline.rows == 1
        and not degrees_of(model.lower.formula).kinked
    ):
        return programs.run(answering.by_newton, False, model, xu, start, words, whole=True)
    general = answering.by_descent if local else answering.by_search
    if not responds_on_host(model, local):
        convex = convexity_in(model.at(xu))  # which may lie outside the leader's bounds
        model = model._replace(convex=convex if convex and convex.proved else None)
        if not internals.is_tracing() and may_be_too_wide(model.lower.bounds):
            model, _ = with_regions(programs.on_host(model.at(xu)))
        return programs.run(general, kinked, model, xu, start, words)
    leaves, structure = jax.tree.flatten((model, xu, start, words))
    call = _OnHost(structure, general, local, kinked)
    if internals.is_tracing():
        shape = jax.ShapeDtypeStruct((3 * outline.m + outline.rows + 1,), xu.dtype)
        packed: AnyArray = call.staged(convexity_in(model.at(xu)), shape, leaves)
    else:
        packed = call(*leaves)
    xl, scaling, side, weights, smooth = (
        packed[a:b] for a, b in _spans(outline.m, outline.m, outline.m, outline.rows, 1)
    )
    return jax.device_put((xl, Anchor(scaling, side, weights, smooth[0])))


@unguarded
def _answer_jvp(local: bool, primals: tuple, tangents: tuple) -> tuple:
    if not primals[0].lower.formula.outline.differentiable:
        raise TypeError(
            "respond cannot be differentiated: JAX cannot take second derivatives of the lower "
            "level's functions. Write them with jax.numpy, without black_box or while_loop."
        )
    xl, anchor = _answer(local, *primals)
    moved = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents[:2])]
    change = _change(primals[0], moved, primals[1], xl, anchor)
    return (xl, anchor), (change, jax.tree.map(jnp.zeros_like, anchor))


_answer.defjvp(_answer_jvp, symbolic_zeros=True)
_change = jax.jit(slopes.change)


@dataclass(frozen=True)
class _OnHost:
    structure: Any
    general: Any  # the way for a follower that turns out not to be convex
    local: bool
    kinked: bool

    @unguarded
    def __call__(self, *leaves: Any) -> np.ndarray:
        model, xu, start, words = jax.tree.unflatten(self.structure, map(np.array, leaves))
        fixed = model.at(xu)
        oracle = Oracle(fixed, programs.Binder(), EvaluationCounter())
        with hosting():
            try:
                follower = exact_for(oracle, self.local)
                xl, anchor = anchoring.exactly(follower, xu, start if self.local else None)
            except NotConvex:
                xl, anchor = oracle.call(self.general, self.kinked, xu, start, words)
        return np.hstack([xl, *anchor])

    def staged(self, convex: Convexity | None, shape: Any, leaves: list[Any]) -> Array:
        """As a callback, unless the follower is convex and the program is for an accelerator."""

        def on_cpu(*leaves: Any) -> list[Array]:
            return [internals.call_python(self, shape, list(leaves), "sequential")]

        @unguarded
        def elsewhere(*leaves: Any) -> list[Array]:
            model, *given = jax.tree.unflatten(self.structure, leaves)
            xl, anchor = self.general(self.kinked, model._replace(convex=convex), *given)
            return [jnp.hstack([xl, *anchor])]

        if convex is None:
            return on_cpu(*leaves)[0]
        return internals.by_platform(on_cpu, elsewhere, [shape], leaves)[0]


def _spans(*sizes: int) -> Any:
    ends = np.cumsum(sizes).tolist()
    return zip([0, *ends], ends, strict=False)
