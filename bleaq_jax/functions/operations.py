"""The few things that the solver asks of a level's functions, each on a batch of points.

A request is one matrix in and one out, with a row for each point. That is the whole boundary
between solver and model, so either can be compiled without the other.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Operation(IntEnum):
    """Each takes `xu` and `xl` in the user's units. The weights are those of a Lagrangian."""

    VALUES = 0  # the objective, the inequalities and the equalities
    SLOPES = 1  # those, and their Jacobian in xl
    ALL_SLOPES = 2  # the same, in xu and xl
    CURVATURE = 3  # given weights: that Jacobian, and the Hessian's rows for xl
    PRODUCT = 4  # given weights, dxu and dxl: the Hessian times that move


class Outline(NamedTuple):
    """All that the solver's program knows of a level's functions."""

    n: int
    m: int
    inequalities: int
    equalities: int
    differentiable: bool
    batched: bool  # holds a black box that wants whole batches

    @property
    def rows(self) -> int:
        return 1 + self.inequalities + self.equalities

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much the constraints among `values` (..., rows) are broken; infinite if NaN."""
        split = 1 + self.inequalities
        parts = np.maximum(values[..., 1:split], 0), np.abs(values[..., split:])
        return np.where(np.isnan(values[..., 1:]), np.inf, np.concatenate(parts, axis=-1))

    def inputs(self, operation: Operation) -> list[int]:
        n, m = self[:2]
        extra = {Operation.CURVATURE: [self.rows], Operation.PRODUCT: [self.rows, n, m]}
        return [n, m, *extra.get(operation, [])]

    def derivatives(self, operation: Operation) -> int:
        """What it counts as: one for each row of a Jacobian or column of a Hessian."""
        return (0, self.rows, self.rows, self.rows + self.m, 1)[operation]

    def outputs(self, operation: Operation) -> list[tuple[int, ...]]:
        n, m, rows = self.n, self.m, self.rows
        shapes: dict[Operation, list[tuple[int, ...]]] = {
            Operation.VALUES: [(rows,)],
            Operation.SLOPES: [(rows,), (rows, m)],
            Operation.ALL_SLOPES: [(rows,), (rows, n + m)],
            Operation.CURVATURE: [(rows, n + m), (m, n + m)],
            Operation.PRODUCT: [(n,), (m,)],
        }
        return shapes[operation]


class Request(NamedTuple):
    level: int
    operation: Operation
    lanes: int
    sparse: bool  # a last column flags the lanes to compute, which go one by one

    @property
    def code(self) -> int:
        return self.level + 2 * self.sparse + 4 * self.operation + 32 * self.lanes

    @staticmethod
    def of(code: int) -> "Request":
        return Request(code % 2, Operation(code % 32 // 4), code // 32, bool(code & 2))

    def types(self, outline: Outline) -> tuple[Any, Any]:
        """Of the matrix that goes in, and of the one that comes out."""
        given = sum(outline.inputs(self.operation)) + self.sparse
        returned = sum(map(math.prod, outline.outputs(self.operation)))
        dtype = jnp.result_type(float)
        first, second = (jax.ShapeDtypeStruct((self.lanes, k), dtype) for k in (given, returned))
        return first, second


def perform(
    outputs: Callable[[Array, Array], Array], outline: Outline, request: Request, packed: Array
) -> Array:
    """Answer a request with `outputs`, a level's functions of one flat `xu` and `xl`."""
    cuts = np.cumsum(outline.inputs(request.operation))

    def one(row: Array) -> Array:
        parts = _RULES[request.operation](outputs, *jnp.split(row, cuts)[:-1])
        return jnp.concatenate([part.ravel() for part in parts])

    if not request.sparse:
        return jax.vmap(one)(packed)
    blank = jnp.full(request.types(outline)[1].shape[1], jnp.nan, float)
    return lax.map(lambda row: lax.cond(row[-1] > 0, one, lambda _: blank, row), packed)


def unpack(outline: Outline, operation: Operation, packed: Any) -> list[Any]:
    parts, start = [], 0
    for shape in outline.outputs(operation):
        parts.append(packed[:, start : start + math.prod(shape)].reshape(-1, *shape))
        start += math.prod(shape)
    return parts


def _slopes(outputs: Any, xu: Array, xl: Array, wrt: tuple[int, ...] = (1,)) -> tuple[Array, Array]:
    parts, values = jax.jacrev(lambda *z: (outputs(*z),) * 2, wrt, has_aux=True)(xu, xl)
    return values, jnp.hstack(parts)


def _curvature(outputs: Any, xu: Array, xl: Array, weights: Array) -> tuple[Array, Array]:
    def gradient(xl: Array) -> tuple[Array, Array]:
        jacobian = _slopes(outputs, xu, xl, (0, 1))[1]
        return weights @ jacobian, jacobian

    hessian, jacobian = jax.jacfwd(gradient, has_aux=True)(xl)
    return jacobian, hessian.T


def _product(outputs: Any, xu: Array, xl: Array, weights: Array, *move: Array) -> Any:
    return jax.jvp(jax.grad(lambda *z: weights @ outputs(*z), (0, 1)), (xu, xl), move)[1]


_RULES: dict[Operation, Callable[..., Any]] = {
    Operation.VALUES: lambda outputs, xu, xl: [outputs(xu, xl)],
    Operation.SLOPES: _slopes,
    Operation.ALL_SLOPES: lambda outputs, xu, xl: _slopes(outputs, xu, xl, wrt=(0, 1)),
    Operation.CURVATURE: _curvature,
    Operation.PRODUCT: _product,
}
