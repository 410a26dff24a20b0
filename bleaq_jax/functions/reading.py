"""From a `Problem` to a `Model`, by tracing the user's functions as they are now.

This happens at every call, so that a changed global, array or attribute is always seen.
"""

import threading
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import alike, hazards, leaning, players, slips, tapes
from bleaq_jax.functions.calls import checked_call
from bleaq_jax.functions.model import Formula, Kind, Model, Side, Traits
from bleaq_jax.functions.operations import Outline
from bleaq_jax.functions.samples import Params
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.problem import Followers, Multipliers, Problem

OUT_OF_RANGE = "takes index {} of an axis of length {}"
NOT_DETERMINISTIC = (
    "computes with other numbers each time it is called, as if it drew random ones. It must be "
    "deterministic: draw them once, outside it, or wrap it in black_box(..., noisy=True) to "
    "optimise its mean."
)
REMEMBERED = 32  # formulas, so that their derivatives are traced once

_formulas: dict[tuple[Formula, int, bool], Formula] = {}
_trusted: dict[str, tuple[str, tapes.Constants]] = {}  # each level's last tape without slips
_lock = threading.Lock()


def read(
    problem: Problem | Model, derivatives: bool = True, batch: Any = None, several: bool = False
) -> Model:
    """The model of a problem. Without `derivatives`, nothing is ever differentiated.

    It holds for the problem's own params, or for those in a `batch` of their leaves. If the leader
    has `several` objectives, those after the first stand before its inequalities and count as
    such, and `maximize` has an entry for each. That model is only for evaluating.
    """
    if isinstance(problem, Model):
        return problem
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else ""
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}{hint}")
    # A GPU would otherwise multiply float32 matrices in reduced precision.
    with jax.default_matmul_precision("highest"):
        params = leaves_of(problem.params)
        known = Params(params) if batch is None else Params(batch, True)
        rows = _Rows(problem, "upper", known, several), _Rows(problem, "lower", known)
        if isinstance(problem.lower, Followers):
            return _game(problem, _side(rows[0], rows[1], params, derivatives), params, derivatives)
        first = 1 if problem.upper.multipliers else 0  # their number is the follower's to say
        sides = {i: _side(rows[i], rows[1], params, derivatives) for i in (first, 1 - first)}
        own = _Rows(problem, "solver", known)
        solver = problem.lower.solver and _side(own, rows[1], params, False)
    masks = (
        level.integer or (False,) * side.bounds[0].size
        for level, side in ((problem.upper, sides[0]), (problem.lower, sides[1]))
    )
    traits = Traits(
        (tuple(next(masks)), tuple(next(masks))), problem.upper.multipliers, problem.pessimistic
    )
    model = Model(sides[0], sides[1], params, traits, solver)
    if model.noisy and (others := [name for name in model.features if name != "noisy"]):
        raise ValueError(f"a black box with noisy=True cannot be used with {' or '.join(others)}")
    return model


def side_from(function: Any, outline: Outline, params: Any, level: int) -> tuple[Formula, Any]:
    """The formula and constants of a function of a flat `xu`, a flat `xl` and `params`."""
    tape, constants = _record(function, *outline[:2], params)
    return _known(
        Formula(tape, outline), level, outline.differentiable, (params, constants)
    ), constants


def leaves_of(params: Any) -> tuple[Any, ...]:
    """Without weak types, for which JAX would compile separately."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return np.array(leaf, jnp.result_type(leaf))
        weak = getattr(leaf, "weak_type", False)
        traced = isinstance(leaf, jax.core.Tracer)
        return (leaf.astype(leaf.dtype) if traced else np.asarray(leaf)) if weak else leaf

    return tuple(map(plain, jax.tree.leaves(params)))


class _Rows:
    """A level's functions as one, or the follower's solver. Tracing it counts their rows."""

    def __init__(self, problem: Problem, name: str, known: Params, several: bool = False) -> None:
        self.problem, self.name, self.known = problem, name, known
        self.level = problem.upper if name == "upper" else problem.lower
        self.likes = problem.upper.bounds[0], problem.lower.bounds[0]
        self.n, self.m = (sum(map(np.size, jax.tree.leaves(like))) for like in self.likes)
        self.sizes = {"objective": 0, "ineq": 0, "eq": 0}
        self.prices = 0  # of inequalities, among the multipliers that follow `xl`
        self.several = several  # objectives
        self.only: str | None = None  # the one function to trace, when looking for a slip

    def __call__(self, xu: Array, xl: Array, params: Any) -> Array:
        own = xl[: self.m] if xl.size > self.m else xl
        return self.at(xu, unflatten(own, self.likes[1]), params, xl)

    def at(self, xu: Array, own: Any, params: Any, xl: Any = None) -> Array:
        """`own` is shaped like the bounds, and the flat `xl` may go on with the multipliers."""
        level, structure = self.level, jax.tree.structure(self.problem.params)
        arguments = {"xu": unflatten(xu, self.likes[0]), "xl": own}
        if self.problem.params is not None:
            arguments["params"] = jax.tree.unflatten(structure, params)
        if level.multipliers:
            split = self.m + self.prices
            arguments["multipliers"] = Multipliers(xl[self.m : split], xl[split:])
        if self.name == "solver":
            answer = checked_call(level.solver, arguments, "lower level: solver", jax.tree.leaves)
            if answer.size != self.m:
                raise ValueError(
                    f"lower level: solver must return {self.m} numbers, not {answer.size}"
                )
            return answer
        if self.only:
            return checked_call(
                getattr(level, self.only), arguments, f"{self.name} level: {self.only}"
            )
        parts = {
            role: checked_call(getattr(level, role), arguments, f"{self.name} level: {role}")
            for role in self.sizes
            if getattr(level, role) is not None
        }
        self.sizes.update({role: part.size for role, part in parts.items()})
        self._check_objectives(self.sizes["objective"])
        if np.all(level.maximize):
            parts["objective"] = -parts["objective"]
        elif np.any(level.maximize):
            parts["objective"] *= np.where(level.maximize, -1.0, 1.0)
        return jnp.concatenate(list(parts.values()))

    def _check_objectives(self, count: int) -> None:
        label, mask = f"{self.name} level:", np.shape(self.level.maximize)
        if self.several and count < 2:
            raise ValueError(
                f"{label} objective must return two or more numbers for pareto, not {count}. For "
                "one objective, call solve."
            )
        if not self.several and count != 1:
            hint = ". For a front of several objectives, call pareto" * (self.name == "upper")
            raise ValueError(f"{label} objective must return a scalar, not {count} numbers{hint}")
        if mask not in ((), (count,)):
            raise ValueError(f"{label} maximize has {mask[0]} entries, but objective has {count}")


def _side(rows: _Rows, follower: _Rows, params: Any, derivatives: bool) -> Side:
    m, rows.prices = rows.m, follower.sizes["ineq"]
    if rows.level.multipliers:
        m += follower.sizes["ineq"] + follower.sizes["eq"]
    tape, constants = _record(rows, rows.n, m, params, rows.known)
    _require_no_slips(rows, m, params, tape, constants)
    if tape.noisy and rows.name != "solver":
        _require_exact_constraints(rows, m, params)
    others = max(rows.sizes["objective"] - 1, 0)
    outline = Outline(rows.n, m, others + rows.sizes["ineq"], rows.sizes["eq"], False, tape.batched)
    formula = _known(Formula(tape, outline), rows.name == "lower", derivatives, (params, constants))
    low, high = map(flatten, rows.level.bounds)
    maximize = np.full(1 + others, rows.level.maximize)
    return Side(formula, (low, high), maximize if others else maximize[0], constants)


def _require_exact_constraints(rows: _Rows, m: int, params: Any) -> None:
    for role in ("ineq", "eq"):
        rows.only = role
        if rows.sizes[role] and _record(rows, rows.n, m, params, rows.known)[0].noisy:
            raise ValueError(
                f"{rows.name} level: {role} uses a black box with noisy=True, which only an "
                "objective may. Give the constraint's random numbers a fixed seed, or add a "
                "penalty to the objective."
            )
    rows.only = None


def _game(problem: Problem, upper: Side, params: Any, derivatives: bool) -> Model:
    """Each follower is traced by itself, and those of one form are batched."""
    if upper.formula.tape.noisy:
        raise ValueError("upper level: noisy=True cannot be used with several followers")
    levels, (n, m), trace = problem.lower, upper.formula.outline[:2], _tracer(problem, params)
    traced = list(map(trace, range(len(levels))))
    sizes = np.array([one.rows for one in traced])
    firsts = np.append(0, np.cumsum(sizes.T))[:-1].reshape(2, -1).T  # of each one's ineq and eq
    signs, kinds = np.array([level.maximize for level in levels]), list[Kind]()
    for members in alike.batches(traced):
        first, group = members[0], [traced[i] for i in members]
        if not alike.same_numbers(group[0], trace(first)):
            raise ValueError(f"lower[{first}] level {NOT_DETERMINISTIC}")
        batch = _batched(group, members, upper.formula.outline, params, derivatives)
        taken = sizes.sum() + sum(kind.kinks.size for kind in kinds)
        gaps = np.arange(len(members) * leaning.count_of(batch[0])).reshape(len(members), -1)
        kind = Kind(
            *batch,
            members=np.array(members),
            variables=np.array([one.own for one in group]),
            rows=np.hstack([firsts[members, j, None] + np.arange(sizes[first, j]) for j in (0, 1)]),
            kinks=taken + gaps,
            maximize=signs[members],
        )
        kinds.append(kind)
    outline = Outline(n, m, int(sizes[:, 0].sum()), int(sizes[:, 1].sum()), derivatives, False)
    total = partial(players.summed, tuple(kinds), np.ones(len(levels)))
    tape, constants = _record(total, n, m, params)
    formula = _known(Formula(tape, outline), 1, derivatives and tape.custom, (params, constants))
    low, high = map(flatten, levels.bounds)
    lower = Side(formula, (low, high), signs.all(), constants)
    masks = (
        level.integer or (False,) * len(one.own) for level, one in zip(levels, traced, strict=True)
    )
    traits = Traits(
        (tuple(problem.upper.integer or (False,) * n), tuple(chain(*masks))),
        pessimistic=problem.pessimistic,
        independent=all(one.is_alone or _ignores_others(one, n, m, params) for one in traced),
    )
    model = Model(upper, lower, params, traits, kinds=tuple(kinds))
    if not traits.independent and (obstacle := players.obstacle_to_game(model)):
        raise ValueError(f"{obstacle} cannot be used with several followers that affect each other")
    return model


def _ignores_others(one: alike.Traced, n: int, m: int, params: Any) -> bool:
    """Although it reads them, as `jnp.stack(xl)[i]` does: its degree in their variables is 0."""
    function, size = alike.merged([one], n, len(params))[0], len(one.own)

    def rows(given: Array, others: Array, params: Any) -> Array:
        return function(jnp.append(given[:n], others), given[n:], params)

    outline = Outline(n + size, m, *one.rows, False, False)
    return not degrees_of(Formula(_record(rows, n + size, m, params)[0], outline)).powers.any()


def _tracer(problem: Problem, params: Any) -> Callable[[int], alike.Traced]:
    """Of one follower, by its place. Each leaf of `xl` is an input, so its reads can be seen."""
    rows, likes = _Rows(problem, "lower", Params(params)), problem.lower.bounds[0]
    ends = np.cumsum([0, *(sum(map(np.size, jax.tree.leaves(like))) for like in likes)])
    leaves, dtype = jax.tree.leaves(likes), jnp.result_type(float)
    starts = np.cumsum([0, *map(np.size, leaves)]).tolist()
    spans = [alike.Span(start, leaf.shape) for start, leaf in zip(starts, leaves, strict=False)]
    point = jax.tree.map(lambda x: jax.core.ShapedArray(x.shape, dtype), (np.zeros(rows.n), likes))

    def trace(i: int) -> alike.Traced:
        rows.level, rows.name = problem.lower[i], f"lower[{i}]"
        rows.sizes = dict.fromkeys(rows.sizes, 0)
        closed = jax.make_jaxpr(lambda *given: rows.at(*given))(*point, _types(params))
        sizes = rows.sizes["ineq"], rows.sizes["eq"]
        return alike.traced(closed, range(ends[i], ends[i + 1]), sizes, spans)

    return trace


def _batched(
    group: list[alike.Traced], members: list[int], whole: Outline, params: Any, derivatives: bool
) -> tuple[Formula, Any, tuple[Any, ...]]:
    """The formula that these followers share, its constants, and the data of each."""
    function, data = alike.merged(group, whole.n, len(params))
    inequalities, equalities = group[0].rows
    outline = Outline(whole.n + whole.m, len(group[0].own), inequalities, equalities, False, False)
    given = [(*params, *(column[j, ...] for column in data)) for j in range(len(group))]
    tape, constants = _record(function, *outline[:2], given[0])
    for i, numbers in zip(members, given, strict=True):
        if found := slips.index_out_of_range(tape, constants, numbers):
            raise IndexError(f"lower[{i}] level {OUT_OF_RANGE.format(*found)}")
    formula = _known(Formula(tape, outline), 1, derivatives, (given[0], constants))
    if derivatives and not formula.outline.differentiable:
        raise TypeError(
            f"lower[{members[0]}] level: several followers need second derivatives, so they cannot "
            "use black_box or while_loop"
        )
    return formula, constants, tuple(data)


def _require_no_slips(rows: _Rows, m: int, params: Any, tape: tapes.Tape, constants: Any) -> None:
    """Look again at whatever is not just as it last was."""
    last = _trusted.get(rows.name)
    same = last and last[0] == tape.digest and slips.same_numbers(last[1], constants)
    if same and not (params and slips.index_out_of_range(tape, constants, params)):
        return
    if _slip_in(rows, m, params, tape, constants):
        for role in ("solver",) if rows.name == "solver" else ("objective", "ineq", "eq"):
            if getattr(rows.level, role) is not None:
                rows.only = role
                if error := _slip_in(
                    rows, m, params, *_record(rows, rows.n, m, params, rows.known)
                ):
                    raise type(error)(
                        f"{rows.name.replace('solver', 'lower')} level: {role} {error}"
                    )
        rows.only = None
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in constants.arrays):
        _trusted[rows.name] = tape.digest, constants


def _slip_in(
    rows: _Rows, m: int, params: Any, tape: tapes.Tape, constants: Any
) -> Exception | None:
    if found := slips.index_out_of_range(tape, constants, params):
        return IndexError(OUT_OF_RANGE.format(*found))
    again, numbers = _record(rows, rows.n, m, params, rows.known)
    if again.digest != tape.digest or not slips.same_numbers(constants, numbers):
        return ValueError(NOT_DETERMINISTIC)
    return None


def _record(
    function: Any, n: int, m: int, params: Any, known: Params | None = None
) -> tuple[tapes.Tape, tapes.Constants]:
    point = (jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in (n, m))
    # A new function each time, or JAX would answer from its own cache.
    closed = jax.make_jaxpr(lambda *given: function(*given))(*point, _types(params))
    return tapes.record(closed, known)


def _known(formula: Formula, level: int, derivatives: bool, data: Any) -> Formula:
    """An equal formula whose derivatives have been tried."""
    key = formula, level, derivatives
    known = None if formula.tape.custom and derivatives else _formulas.get(key)
    if known is None:
        # The follower's response is differentiated through its optimality conditions.
        known = _with_derivatives(formula, 1 + level, data) if derivatives else formula
    with _lock:
        _formulas.pop(key, None)
        _formulas[key] = known
        if len(_formulas) > REMEMBERED:
            del _formulas[next(iter(_formulas))]
    return known


def _with_derivatives(formula: Formula, order: int, data: Any) -> Formula:
    """The formula, marked as differentiable if JAX can take `order` derivatives of it."""
    outline, dtype = formula.outline, jnp.result_type(float)

    def gradient(xu: Array, xl: Array, weights: Array, data: Any) -> Any:
        return jax.vjp(lambda *point: formula.outputs(*point, data), xu, xl)[1](weights)

    def curvature(xu: Array, xl: Array, *rest: Any) -> Any:
        return jax.jvp(lambda *point: gradient(*point, *rest), (xu, xl), (xu, xl))

    types = (jax.ShapeDtypeStruct((size,), dtype) for size in (*outline[:2], outline.rows))
    rules = ""
    if not hazards.is_plainly_differentiable(formula.tape):
        try:
            closed = jax.make_jaxpr(gradient if order == 1 else curvature)(*types, _types(data))
        except Exception:  # a callback, a `while_loop` or a custom rule may raise anything
            return formula
        rules = tapes.digest_of(closed) if formula.tape.custom else ""
    marked = Formula(formula.tape, outline._replace(differentiable=True), rules)
    marked.outputs = formula.outputs  # keeps what JAX has just traced
    return marked


def _types(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
