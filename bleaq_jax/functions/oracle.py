"""A model's functions for code on the host: compiled when first needed, counted, in NumPy."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bleaq_jax.functions import conditions, sparsity
from bleaq_jax.functions.extent import Extent, Relations, as_given, is_wide, measured
from bleaq_jax.functions.fallback import attempt
from bleaq_jax.functions.lifting import owners_of
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics.box import Box

# Given `function, static, model` and example arguments, a function of such arguments.
Compiler = Callable[..., Callable[..., Any]]
SAMPLES = 7  # points that measure how much each function varies
WIDTHS = 1, 64, 4096  # of batches; each is a program
SOLVER = 2  # the user's own, among the parts of a model


class OutOfEvaluations(Exception):
    """Its arguments are any members that the interrupted descent wants to keep."""


class EvaluationCounter:
    """What a `Meter` is to a compiled run."""

    def __init__(self) -> None:
        self.counts, self.limit = np.zeros(5, np.int64), np.inf
        self.work = 0.0  # a measure of time that is the same on every machine

    @property
    def left(self) -> float:
        return self.limit - int(self.counts[:4].sum())

    def charge(self, level: int, points: int, derivatives: int = 0) -> None:
        if points * (1 + derivatives) > self.left:
            raise OutOfEvaluations
        self.counts[level] += points
        self.counts[2 + level] += points * derivatives

    def worked(self, size: int) -> None:
        """Note an LP or a QP with this many variables and rows."""
        self.work += 1 + size / 100

    def solved(self, followers: int) -> None:
        self.counts[4] += followers


class Oracle:
    def __init__(self, model: Model, compiler: Compiler, counter: EvaluationCounter) -> None:
        self.model, self.compiler, self.counter = model, compiler, counter
        self._programs: dict[Any, Callable[..., Any]] = {}
        self.unread = ""  # why there is no `pattern`, if that is not for being dense

    @property
    def boxes(self) -> tuple[Box, Box]:
        return self.extent.boxes

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `xu`, then `xl`."""
        low, high = map(np.concatenate, zip(*(s.bounds for s in self.model.sides), strict=True))
        return low, high

    @cached_property
    def layout(self) -> conditions.Layout:
        return conditions.layout_of(self.model)

    @cached_property
    def extent(self) -> Extent:
        outline, whole = self.model.lower.formula.outline, np.concatenate(self.model.traits.integer)
        unknown = (is_wide(*self.bounds) & ~whole).any()
        if unknown and outline.differentiable and self.layout.size <= conditions.LARGEST:
            return measured(*self.bounds, outline.n, whole, self._relations())
        return as_given(*self.bounds, outline.n)

    @cached_property
    def units(self) -> np.ndarray:
        """Of `xu`, then `xl`. Whoever fixes `xu` may set those of the box that it came from."""
        return self.extent.units.copy()

    @cached_property
    def near_zero(self) -> tuple[np.ndarray, ...]:
        """The `z` nearest to 0, and `follower_jacobian` there. An affine function's constant is
        not the small difference of large terms at that point."""
        z = np.clip(0, *self.bounds).astype(self.bounds[0].dtype)
        z = np.pad(z, (0, self.layout.size - z.size))
        self.counter.charge(1, 1, z.size)
        return z, *self.call(conditions.follower_jacobian, self.layout, z)

    @cached_property
    def pattern(self) -> sparsity.Pattern | None:
        """Of the follower's conditions, if they are sparse. A failure is noted in `unread`."""
        layout, rng = self.layout, np.random.default_rng(0)
        origin, width = (np.append(self.boxes[0][i], self.boxes[1][i]) for i in (2, 3))
        points = rng.uniform(size=(sparsity.TRIALS, layout.size))
        points[:, : width.size] = origin + width * points[:, : width.size]
        columns = self._products(points[0], sparsity.probes(layout), sparsity.PROBES)[1]
        if np.mean(np.abs(columns) > 0) > sparsity.DENSE:
            return None
        read = partial(sparsity.pattern_of, layout, self.model)
        found = attempt("the sparsity", read, partial(setattr, self, "unread"))
        if found and not all(self.confirms(found, z, rng) for z in points):
            self.unread, found = sparsity.REFUTED, None
        return found

    def confirms(self, pattern: sparsity.Pattern, z: np.ndarray, rng: np.random.Generator) -> bool:
        """Whether random products at `z` are those that the pattern predicts."""
        weights, along = sparsity.trial_weights(rng, z.size), (pattern.colours, pattern.total)
        plain, weighted = (self._products(z, *along, w)[1] for w in (1.0, weights))
        return sparsity.explains(self.layout, pattern, plain, weighted, weights)

    def sparse_jacobian(self, z: np.ndarray, in_xu: bool = True) -> tuple[np.ndarray, Any]:
        """The follower's terms, and the Jacobian of those after f."""
        pattern: Any = self.pattern
        count = pattern.total if in_xu else pattern.own
        terms, compressed = self._products(z, pattern.colours, count)
        return terms, sparsity.jacobian_of(self.layout, pattern, compressed)

    def _products(
        self, z: np.ndarray, colours: np.ndarray, count: int, weights: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        self.counter.charge(1, 1, count)
        weights = np.full(z.size, weights)
        return self.call(sparsity.products, (self.layout, count), z, colours, weights)

    def _relations(self) -> Relations:
        layout, (z, terms, slopes) = self.layout, self.near_zero
        gradients = np.zeros(layout.variables, bool)
        parts = [(terms[1:], slopes.T[1:], gradients, 1)]
        objectives = [
            (np.pad(terms[1 : 1 + layout.variables], (layout.n, z.size - layout.v.stop)), terms[0])
        ]
        if (upper := self.model.upper.formula).outline.differentiable:
            count = upper.outline.rows + owners_of(upper, layout.leader_kinks).size
            self.counter.charge(0, 1, count)
            packed = self.call(conditions.leader_jacobian, layout, z, np.False_)
            jacobian = packed[count + z.size :].reshape(count, -1)
            parts.append((packed[1:count], jacobian[1:], gradients[:0], 0))
            objectives.append((jacobian[0], packed[0]))
        found = []
        for values, matrix, before, level in parts:
            formula = self.model.sides[level].formula
            degrees, gaps = degrees_of(formula, not level), values.size - before.size
            own = np.arange(gaps) < formula.outline.rows - 1
            linear = np.full(gaps, degrees.kinks_are_affine)
            linear[own] = degrees.totals[1:] <= 1
            equality = own & (np.arange(gaps) >= formula.outline.inequalities)
            kinds = np.append(before, linear), np.append(before, equality)
            found.append((matrix, values - matrix @ z, *kinds, np.full(values.size, bool(level))))
        columns: Any = map(np.concatenate, zip(*found, strict=True))
        return Relations._make([*columns, objectives])

    @cached_property
    def scales(self) -> list[np.ndarray]:
        """How much each level's rows vary over the box."""
        rng, (xu, xl), integer = np.random.default_rng(0), self.boxes, self.model.traits.integer
        points = []
        for box, whole in zip((xu, xl), integer, strict=True):
            x = box.origin + box.width * rng.uniform(size=(SAMPLES, box.width.size))
            points.append(np.where(whole, np.round(x), x))
        found = []
        for level, side in enumerate(self.model.sides):
            prices = rng.uniform(size=(SAMPLES, side.formula.outline.m - xl.width.size))
            rows = self.values(level, points[0], np.hstack([points[1], prices]))
            changes = np.abs(np.diff(rows, axis=0))
            changes = np.sort(np.where(np.isfinite(changes), changes, 0), axis=0)
            typical = np.where(changes[SAMPLES // 2] > 0, changes[SAMPLES // 2], changes[-1])
            found.append(np.where(typical > 0, typical, 1))
        return found

    def about(self, model: Model) -> "Oracle":
        """The oracle of a model that is derived from this one, on the same account."""
        return Oracle(model, self.compiler, self.counter)

    def call(self, function: Any, static: Any, *arguments: Any, **options: Any) -> Any:
        return self.expect(function, static, *arguments, **options)(*arguments)

    def expect(self, function: Any, static: Any, *arguments: Any, **options: Any) -> Any:
        """Have a program compiled for such a call. Meanwhile Python can trace the next."""
        key = function, static, arguments[0].shape
        if key not in self._programs:
            self._programs[key] = self.compiler(function, static, self.model, *arguments, **options)
        return self._programs[key]

    def expect_values(self) -> None:
        for level, side in enumerate(self.model.sides):
            outline = side.formula.outline
            self.expect(values, level, np.zeros((1, outline.n + outline.m), self.bounds[0].dtype))

    def batched(
        self, function: Any, static: Any, points: np.ndarray, level: int, derivatives: int = 0
    ) -> np.ndarray:
        """Call a function of many points in batches of a few widths. Idle lanes count."""
        formula, parts = self.model.sides[level].formula, []
        expensive = formula.tape.callbacks and not formula.outline.batched
        while len(points):
            fitting = [
                w
                for w in WIDTHS
                if w <= (8 if w < 1000 else 2) * len(points) and w * points.shape[1] < 2**20
            ]
            width = 1 if expensive or not fitting else fitting[-1]
            batch, points = points[:width], points[width:]
            self.counter.charge(level, width, derivatives)
            padded = (
                batch
                if len(batch) == width
                else batch[np.minimum(np.arange(width), len(batch) - 1)]
            )
            parts.append(self.call(function, static, padded)[: len(batch)])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def values(self, level: int, xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
        """The rows (points, rows) of level 0, the leader, or 1, in the user's units. `xu` may be
        one for all."""
        points = np.empty((len(xl), xu.shape[-1] + xl.shape[1]), self.bounds[0].dtype)
        points[:, : xu.shape[-1]], points[:, xu.shape[-1] :] = xu, xl
        if len(points) > 1 and self.model.sides[level].formula.gathers:
            return self._gathered(level, points)
        return self.batched(values, level, points, level)

    @property
    def solver_gathers(self) -> bool:
        return self.model.parts[SOLVER].formula.gathers

    def solver_answers(self, xu: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """What the user's own solver makes of the follower at each row of `xu`."""
        if self.solver_gathers:
            return self._gathered(SOLVER, np.hstack([xu, guesses]))
        return np.array(
            [self.call(solver_answer, None, *pair) for pair in zip(xu, guesses, strict=True)]
        )

    def _gathered(self, part: int, points: np.ndarray) -> np.ndarray:
        """Black boxes get many calls at once. Idle lanes make none, and so do not count."""
        found, width = [], WIDTHS[1]
        for batch in np.split(points, range(width, len(points), width)):
            if part != SOLVER:
                self.counter.charge(part, len(batch))
            packed = np.zeros((width, points.shape[1] + 1), points.dtype)
            packed[: len(batch), :-1], packed[: len(batch), -1] = batch, 1
            found.append(self.call(gathered, part, packed)[: len(batch)])
        return np.concatenate(found)


def values(level: int, model: Model, points: Array) -> Array:
    n = model.upper.formula.outline.n
    if len(points) == 1 and model.sides[level].formula.tape.callbacks:
        # Under `vmap`, a black box would be called in a branch that is not taken too.
        return model.outputs(level, points[0, :n], points[0, n:])[None]
    return jax.vmap(lambda point: model.outputs(level, point[:n], point[n:]))(points)


def gathered(part: int, model: Model, packed: Array) -> Array:
    side = model.parts[part]
    return side.formula.gathered(packed, (model.params, side.constants))


def solver_answer(_: None, model: Model, xu: Array, guess: Array) -> Array:
    solver: Any = model.solver
    return solver.formula.outputs(xu, guess, (model.params, solver.constants))
