"""How a user states a bilevel problem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax.numerics.arrays import namespace
from bleaq_jax.numerics.box import ArrayTree, unflatten


class Multipliers(NamedTuple):
    """The follower's, for the Lagrangian `f + ineq·g + eq·h`, with `-f` if it maximises."""

    ineq: Any
    eq: Any


class Mask(tuple):
    """For each entry of a level's flattened variables, whether it is a whole number."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Level:
    """One player: what it optimises, and within which limits.

    Every function is pure and takes `(xu, xl)`, or `(xu, xl, params)` if the problem has `params`.

    Args:
        objective: Returns a scalar. For `pareto`, the leader's returns a vector.
        bounds: `(low, high)` for this level's own variables, which take the shape of the bounds:
            an array, or a pytree of arrays. A list of numbers is one array, a scalar is spread
            over the other side, `low == high` fixes a variable, and a bound may be infinite
            or None. `{"low": ..., "high": ...}` and SciPy's `Bounds` work too.
        ineq: Returns a scalar or a vector that must be at most 0.
        eq: Returns a scalar or a vector that must be 0.
        maximize: Whether the objective is maximised instead of minimised; or a mask, for the
            leader's several.
        integer: True if the variables are whole numbers, or a mask that is shaped like the bounds.
            The functions still get them as floats. Their bounds may be infinite only if the
            follower is linear.
        solver: For the follower: your own function that returns its answer, given a guess `xl`.
        multipliers: For the leader: its functions take the follower's `.ineq` and `.eq`
            multipliers as one more argument, last.
    """

    objective: Callable[..., Any] = field(metadata={"static": True})
    bounds: tuple[Any, Any]
    ineq: Callable[..., Any] | None = field(default=None, metadata={"static": True})
    eq: Callable[..., Any] | None = field(default=None, metadata={"static": True})
    maximize: Any = field(default=False, metadata={"static": True})
    integer: Any = field(default=False, metadata={"static": True})
    solver: Callable[..., Any] | None = field(default=None, metadata={"static": True})
    multipliers: bool = field(default=False, metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Followers(tuple):
    """The levels of several followers. Together they have a list of variables."""

    integer, solver, multipliers = False, None, False

    @property
    def bounds(self) -> tuple[list[Any], list[Any]]:
        return [level.bounds[0] for level in self], [level.bounds[1] for level in self]

    def tree_flatten(self) -> tuple[tuple[Level, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, levels: tuple[Level, ...]) -> "Followers":
        return cls(levels)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Problem:
    """A leader and its follower. Bounds and `params` are data: new values compile nothing.

    Args:
        upper: The leader, who chooses `xu`.
        lower: The follower, who answers with its optimal `xl`. Or a list of followers, who answer
            with a Nash equilibrium; `xl` is then a list with the variables of each.
        params: Any pytree of numbers and arrays, passed to every function as a third argument.
        pessimistic: Among the follower's optimal answers the leader gets the worst, and its
            constraints must hold for all of them.
    """

    upper: Level
    lower: Any  # a Level, or a list of them
    params: Any = None
    pessimistic: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "upper", _checked(self.upper, "upper"))
        several = isinstance(self.lower, list | tuple)
        lower = _checked_followers(self) if several else _checked(self.lower, "lower")
        object.__setattr__(self, "lower", lower)
        for leaf in jax.tree.leaves(self.params):
            if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
                raise TypeError(f"params may hold only numbers and arrays, but holds {leaf!r}")
        _check_features(self)

    def tree_flatten(self) -> tuple[tuple[Level, Level, Any], bool]:
        return (self.upper, self.lower, self.params), self.pessimistic

    @classmethod
    def tree_unflatten(cls, pessimistic: bool, children: tuple[Level, Level, Any]) -> "Problem":
        # JAX rebuilds trees around placeholders and batches, which must skip validation.
        problem = object.__new__(cls)
        for name, child in zip(("upper", "lower", "params"), children, strict=True):
            object.__setattr__(problem, name, child)
        object.__setattr__(problem, "pessimistic", pessimistic)
        return problem


def as_variables(tree: Any, label: str) -> ArrayTree:
    """Turn what a user typed into a pytree of float arrays; a list of numbers is one array."""

    def convert(leaf: Any) -> Any:
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(leaf)):
            return jnp.asarray(leaf, float)
        try:
            if leaf is not None:
                return np.array(leaf, float)
        except (TypeError, ValueError):
            pass
        raise TypeError(f"{label} must be numbers or arrays of numbers, not {leaf!r}")

    return jax.tree.map(convert, tree, is_leaf=lambda node: node is None or _is_numbers(node))


def shaped_like(level: Level | Followers, tree: Any, label: str) -> ArrayTree:
    """Check that `tree` is a value of the level's variables, and give it their form."""
    if isinstance(level, Followers):
        parts = list(tree) if np.iterable(tree) and not isinstance(tree, dict) else []
        if len(parts) != len(level):
            raise ValueError(f"{label} must list the variables of each of {len(level)} followers")
        return [shaped_like(own, parts[i], f"{label}[{i}]") for i, own in enumerate(level)]
    like, tree = level.bounds[0], as_variables(tree, label)
    shapes = [jax.tree.map(np.shape, part) for part in (tree, like)]
    sizes = [jax.tree.map(np.size, part) for part in (tree, like)]
    if shapes[0] != shapes[1] and not sizes[0] == sizes[1] == 1:
        raise ValueError(f"{label} has shape {shapes[0]}, but the bounds have shape {shapes[1]}")
    return jax.tree.map(lambda leaf, bound: leaf.reshape(bound.shape), tree, like)


def _is_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple):
        return False
    return all(_is_numbers(part) or _is_number(part) for part in node)


def _is_number(part: Any) -> bool:
    return np.isscalar(part) or getattr(part, "shape", None) == ()


def _is_pair(side: Any) -> bool:
    if isinstance(side, np.ndarray):
        return side.shape == (2,)
    return (
        type(side) in (list, tuple)
        and len(side) == 2
        and all(x is None or _is_number(x) for x in side)
    )


def _may_be_scipys(bounds: Any) -> bool:
    """Whether `(low, high)` for two variables may have been meant as a pair for each."""
    if not all(map(_is_pair, bounds)) or any(
        isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(bounds)
    ):
        return False
    typed = type(bounds[0]) is not np.ndarray or type(bounds[1]) is not np.ndarray
    if type(bounds) is not tuple:
        return typed or isinstance(bounds, np.ndarray)
    open_ended = type(bounds[0]) is tuple and bounds[0][1] is None
    return typed and (open_ended or list(bounds[0]) == list(bounds[1]))


def _with_infinity(side: Any, infinity: float) -> Any:
    return jax.tree.map(lambda x: infinity if x is None else x, side, is_leaf=lambda x: x is None)


def _checked(level: Level, name: str) -> Level:
    if not isinstance(level, Level):
        raise TypeError(f"{name} must be a Level, not {type(level).__name__}")
    for role in ("objective", "ineq", "eq", "solver"):
        function = getattr(level, role)
        if not callable(function) and (function is not None or role == "objective"):
            hint = "; it may return a list" if role in ("ineq", "eq") else ""
            raise TypeError(f"{name} level: {role} must be one function, not {function!r}{hint}")
    if name == "upper" and isinstance(level.maximize, list | tuple | np.ndarray | jax.Array):
        level = replace(level, maximize=tuple(np.ravel(level.maximize).tolist()))
    masked = name == "upper" and isinstance(level.maximize, tuple)
    for flag in level.maximize if masked else [level.maximize]:
        _require_flag(f"{name} level: maximize", flag)
    _require_flag(f"{name} level: multipliers", level.multipliers)
    bounds = _checked_bounds(level.bounds, f"{name} level: bounds")
    integer, bounds = _checked_integers(level.integer, bounds, f"{name} level: integer")
    return replace(level, bounds=bounds, integer=integer)


def _checked_followers(problem: Problem) -> Followers:
    if not problem.lower:
        raise ValueError("lower must be a Level or a list of them, but the list is empty")
    levels = Followers(_checked(level, f"lower[{i}]") for i, level in enumerate(problem.lower))
    asked = {"upper level: multipliers": problem.upper.multipliers}
    for i, level in enumerate(levels):
        names = "solver", "multipliers"
        asked |= {f"lower[{i}] level: {name}": getattr(level, name) for name in names}
    for name, used in asked.items():
        if used:
            raise ValueError(f"{name} cannot be used with several followers")
    return levels


def _require_flag(label: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{label} must be True or False, not {value!r}")


def _check_features(problem: Problem) -> None:
    upper, lower = problem.upper, problem.lower
    _require_flag("pessimistic", problem.pessimistic)
    prices = "multipliers cannot be used with"
    refusals = (
        (upper.solver, "upper level: solver is for the follower"),
        (lower.multipliers, "lower level: multipliers is for the leader, who gets the follower's"),
        (upper.multipliers and lower.integer, f"{prices} an integer follower, which has none"),
        (upper.multipliers and lower.solver, f"{prices} your own solver, which returns none"),
        (
            problem.pessimistic and lower.solver,
            "pessimistic cannot be used with your own solver, which returns one answer and not all",
        ),
    )
    for wrong, message in refusals:
        if wrong:
            raise ValueError(message)


def _checked_integers(integer: Any, bounds: Any, label: str) -> tuple[Mask | bool, Any]:
    """The mask, or False if no variable is whole; and the bounds, rounded in where one is."""
    if integer is False:
        return False, bounds
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(integer)):
        raise TypeError(f"{label} must be known while tracing: give a list or a NumPy array")
    like = bounds[0]
    size = sum(leaf.size for leaf in jax.tree.leaves(like))
    try:
        if isinstance(integer, Mask) or _is_number(integer):
            mask = np.broadcast_to(integer, size)
        else:
            spread = jax.tree.map(lambda x, own: np.broadcast_to(own, x.shape), like, integer)
            mask = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(spread)])
    except (ValueError, TypeError):
        shapes = jax.tree.map(np.shape, like)
        raise ValueError(
            f"{label} must be True, False or a mask of the bounds' shape {shapes}"
        ) from None
    if mask.dtype.kind not in "biu" or not np.isin(mask, (0, 1)).all():
        raise TypeError(f"{label} must hold only True and False, not {integer!r}")
    low, high = _rounded(bounds[0], mask, 1), _rounded(bounds[1], mask, -1)
    known = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)  # else it becomes a status
    if known and (wrong := (low > high) & (mask == 1)).any():
        raise ValueError(
            f"{label}: variable {np.argmax(wrong)} needs a whole number between its bounds"
        )
    return bool(mask.any()) and Mask(map(bool, mask)), (unflatten(low, like), unflatten(high, like))


def _rounded(side: ArrayTree, mask: np.ndarray, direction: int) -> Any:
    """One side of the bounds as a vector, with the whole numbers rounded up (1) or down (-1)."""
    leaves = jax.tree.leaves(side)
    xp: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    flat = xp.concatenate([leaf.ravel() for leaf in leaves])
    return xp.where(mask, direction * xp.ceil(direction * flat) + 0.0, flat)


def _checked_bounds(bounds: Any, label: str) -> tuple[ArrayTree, ArrayTree]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's Bounds
        bounds = bounds.lb, bounds.ub
    elif isinstance(bounds, dict) and bounds.keys() == {"low", "high"}:
        bounds = bounds["low"], bounds["high"]
    elif isinstance(bounds, dict | str) or not np.iterable(bounds) or len(list(bounds)) != 2:
        raise ValueError(
            f"{label} must be a pair (low, high) for all variables, such as ([0, 0], [1, 5]) or "
            '({"a": 0, "b": 0}, {"a": 1, "b": 5}), not a pair for each'
        )
    elif _may_be_scipys(bounds):
        first, second = bounds
        warnings.warn(
            f"{label} are read as low = {first} and high = {second}, not as SciPy's pair "
            'for each variable. To leave no doubt, write {"low": [...], "high": [...]}.',
            stacklevel=5,  # the line that makes the Problem
        )
    low, high = (
        as_variables(_with_infinity(side, sign * np.inf), label)
        for side, sign in zip(bounds, (-1, 1), strict=True)
    )
    if _is_number(low) and _is_number(high):
        low, high = jax.tree.map(lambda side: side.reshape(1), (low, high))
    elif _is_number(low):
        low = jax.tree.map(lambda _: low, high)
    elif _is_number(high):
        high = jax.tree.map(lambda _: high, low)
    (lows, structure), (highs, other) = jax.tree.flatten(low), jax.tree.flatten(high)
    if structure != other:  # type: ignore[operator]
        raise ValueError(f"{label} differ in structure: low is {structure}, high is {other}")
    pairs = [_checked_pair(*pair, label) for pair in zip(lows, highs, strict=True)]
    if not sum(pair[0].size for pair in pairs):
        raise ValueError(f"{label} are empty; a level needs at least one variable")
    lows, highs = map(list, zip(*pairs, strict=True))
    return jax.tree.unflatten(structure, lows), jax.tree.unflatten(structure, highs)


def _checked_pair(low: Any, high: Any, label: str) -> tuple[Any, Any]:
    if low.ndim and high.ndim and low.shape != high.shape:
        raise ValueError(f"{label} are of unequal length: low {low.shape}, high {high.shape}")
    if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
        # Invalid values become a status. A side that is known keeps its digits in float32.
        shape = low.shape or high.shape
        return namespace(low).broadcast_to(low, shape), namespace(high).broadcast_to(high, shape)
    low, high = (side.copy() for side in np.broadcast_arrays(low, high))
    for fault, wrong in (
        ("are NaN", np.isnan(low) | np.isnan(high)),
        ("are reversed (low > high)", low > high),
        ("leave no finite value", (low == np.inf) | (high == -np.inf)),
    ):
        if wrong.any():
            i = int(np.argmax(wrong))
            raise ValueError(f"{label} {fault} at index {i}: ({low.flat[i]}, {high.flat[i]})")
    return low, high
