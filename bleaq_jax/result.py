"""What a run returns."""

import html
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bleaq_jax import storage
from bleaq_jax.fitted import Psi
from bleaq_jax.numerics.box import Box, unflatten
from bleaq_jax.numerics.psi import Fit
from bleaq_jax.numerics.tolerances import NEGLIGIBLE
from bleaq_jax.problem import Multipliers, Problem
from bleaq_jax.statuses import MESSAGES, Check, Status, Structure
from bleaq_jax.text import decode, encode, show, words

FORMAT = storage.Format("result", 4)
ARRAYS = "xu", "xl", "history", "psi", "multipliers", "followers"  # fields that hold no scalars
SKIPPED = " Some calls failed, and a better answer for either level may lie where they did."
RESTS = "{:.10g} if the follower breaks its tie against the leader; pessimistic=True plans for that"


class Evaluations(NamedTuple):
    """Points at which each level's functions were computed, with the check and any idle lanes."""

    upper: Any
    lower: Any
    upper_derivative: Any  # gradients and Hessian-vector products
    lower_derivative: Any
    lower_calls: Any  # follower problems solved


class Optima(NamedTuple):
    """What the search saw of the leader's reduced problem."""

    distinct: Any  # local optima of different values
    best_found: Any  # how many independent starts or restarts ended at the best one
    gain_left: Any  # an estimate, at 90% confidence, of the most that F can still gain; or infinite
    bound: Any = np.nan  # no F is better, by a proof; infinite without one, and NaN if not known


class Broken(NamedTuple):
    """The constraint that `violation` measures."""

    level: Any  # 0 for the leader, 1 for the follower, -1 if none is broken
    equality: Any  # whether it is among `eq`, and not `ineq`
    position: Any  # in what that function returns


class StandardErrors(NamedTuple):
    """All are 0 without noise, and NaN where a run ended before it could estimate them."""

    upper: Any = 0.0  # of `upper_value`, as the mean of F at the pair
    lower: Any = 0.0  # the same for `lower_value`
    response: Any = 0.0  # in F, from the error in a noisy follower's `xl`


class Players(NamedTuple):
    """An entry for each of several followers. Empty unless they were given as a list."""

    value: Any  # its objective, in the user's sign
    gap: Any  # what the check found it could gain by moving alone


class History(NamedTuple):
    """The elite after each generation. Under `jit` or `vmap`, entries past the end are padding."""

    upper_value: Any
    lower_value: Any
    upper_evaluations: Any  # so far
    lower_evaluations: Any


class Derivatives(NamedTuple):
    """Whether each level's functions were differentiated."""

    upper: Any
    lower: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. A pytree; index it to pick one run of many.

    Attributes:
        xu, xl: The answer, shaped like the bounds.
        upper_value, lower_value: The user's own objectives there, in the user's sign.
        verified: The pair is feasible, and a global search found nothing better for the follower.
        success: Verified, and the search converged.
        status: A `Status`; `message` explains it.
        follower_gap: What the check found the follower could still gain; NaN if never checked.
        violation: The largest amount by which a constraint of either level is broken.
        broken: Which constraint that is.
        structure: What the follower was proved to be.
        check: How its answer was checked; `certified` tells whether that was a proof.
        optima: How many optima the leader's search met, how often the best, and a bound on F.
        multipliers: The follower's, as `.ineq` and `.eq`; NaN where there are none.
        failures: How many calls of a black box failed and were skipped; see `first_error`.
        standard_errors: Of the two values, where a black box is `noisy`.
        followers: Of several, each one's `.value` and `.gap`. `lower_value` is then their sum.
        worst_tie: The worst F found among the follower's optimal answers at `xu`. It equals
            `upper_value` where the answer is unique, and is NaN where nobody looked.
    """

    xu: Any
    xl: Any
    upper_value: Any
    lower_value: Any
    verified: Any
    success: Any
    status: Any
    follower_gap: Any
    violation: Any
    generations: Any
    history: History
    evaluations: Evaluations
    derivatives: Derivatives
    psi: Psi
    structure: Any = Structure.GENERAL
    check: Any = Check.NONE
    optima: Optima = field(default_factory=lambda: Optima(0, 0, np.inf))
    multipliers: Multipliers = field(default_factory=lambda: Multipliers(np.zeros(0), np.zeros(0)))
    broken: Broken = field(default_factory=lambda: Broken(-1, False, 0))
    standard_errors: StandardErrors = field(default_factory=StandardErrors)
    followers: Players = field(default_factory=lambda: Players(np.zeros(0), np.zeros(0)))
    _lower_solve: Any = field(default_factory=lambda: encode(""))
    failures: Any = 0
    _first_error: Any = field(default_factory=lambda: encode(""))
    worst_tie: Any = np.nan

    @property
    def certified(self) -> Any:
        """Whether the follower's answer is proved optimal, and not only searched for."""
        exact = sum(self.standard_errors) == 0
        return self.verified & exact & (self.check >= Check.CERTIFICATE.value)

    @property
    def lower_solve(self) -> Any:
        """How the follower was solved, and what kept it from being recognised; an array of such
        texts for many runs. Empty from your own loop over `step`, and from an older file."""
        return decode(self._lower_solve)

    @property
    def first_error(self) -> Any:
        """Of the `failures`, as text; an array of such texts for many runs."""
        return decode(self._first_error)

    @property
    def message(self) -> Any:
        """Why the run ended and what to try; an array of such texts for many runs."""
        if np.ndim(self.status):
            return np.vectorize(MESSAGES.get, otypes=[object])(np.asarray(self.status))
        without = [name for name, used in self.derivatives._asdict().items() if not used]
        note = f" No derivatives were used at the {' or '.join(without)} level." if without else ""
        if (
            self.status in (Status.UPPER_INFEASIBLE, Status.LOWER_INFEASIBLE)
            and self.broken.level >= 0
        ):
            level, equality, position = map(int, self.broken)
            name = f"{('upper', 'lower')[level]} level's {('ineq', 'eq')[equality]}[{position}]"
            note = f" At the best point, the {name} is broken by {self.violation:.3g}." + note
        if self.status == Status.SOLVER_BEATEN:
            note = f" At xu = {show(self.xu)} the follower gains {self.follower_gap:.3g}." + note
        return MESSAGES[Status(int(self.status))] + SKIPPED * bool(self.failures) + note

    def save(self, path: storage.PathLike) -> None:
        """Write everything, Ψ included, to one file. An older file is replaced atomically."""
        if _traced(self):
            raise TypeError("a Result cannot be saved under jit or vmap; save the one they return")
        header = {"xu": storage.outline(self.xu), "xl": storage.outline(self.xl)}
        flat = _with_variables(self, jax.tree.leaves, jax.tree.leaves)
        storage.write(storage.as_path(path, "path"), FORMAT, header, flat)

    @staticmethod
    def load(path: storage.PathLike, problem: Problem | None = None) -> "Result":
        """Read what `save` wrote. No code in the file is run.

        Args:
            path: The file.
            problem: Needed only if the variables are classes of your own, to get those back.
                Without it, named tuples with the same fields stand in for them.
        """
        path = storage.as_path(path, "path")
        header, arrays = storage.read(path, FORMAT)
        try:
            likes = [storage.from_outline(header[name]) for name in ("xu", "xl")]
            blank = _blank(*map(jax.tree.leaves, likes))
            if header["version"] == 1:
                arrays = _since_format_1(arrays) | arrays
            if header["version"] <= 2:
                arrays["_lower_solve"] = encode("", arrays["status"].shape)
                proved = arrays["optima.gain_left"] == 0  # else the file lacks even its sign
                arrays["optima.bound"] = np.where(proved, arrays["upper_value"], np.nan)
            arrays.setdefault("failures", np.zeros_like(arrays["status"]))
            arrays.setdefault("_first_error", encode("", arrays["status"].shape))
            for name in StandardErrors._fields:
                arrays.setdefault(f"standard_errors.{name}", np.zeros_like(arrays["follower_gap"]))
            if header["version"] <= 3:
                arrays["worst_tie"] = np.full_like(arrays["follower_gap"], np.nan)
            none = arrays["follower_gap"][..., None][..., :0]
            arrays = {"followers.value": none, "followers.gap": none} | arrays
            leaves = [arrays[name] for name in storage.named_leaves(blank)]
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        flat = jax.tree.unflatten(jax.tree.structure(blank), leaves)
        if problem is not None:
            likes = [problem.upper.bounds[0], problem.lower.bounds[0]]
            shapes = [x.shape[flat.status.ndim :] for x in flat.xu + flat.xl]
            outlines = [storage.outline(like) for like in likes]
            if outlines != [header["xu"], header["xl"]] or shapes != [
                x.shape for x in jax.tree.leaves(likes)
            ]:
                raise ValueError(f"{path} is the result of another problem: the variables differ")
        rebuild = (partial(jax.tree.unflatten, jax.tree.structure(like)) for like in likes)
        return tidy(_with_variables(flat, *rebuild))

    def __getitem__(self, index: Any) -> "Result":
        if not np.ndim(self.status):
            raise TypeError("this Result holds one run, so it cannot be indexed")
        range(len(self.status))[index] if isinstance(index, int) else None  # JAX would clamp
        return tidy(jax.tree.map(lambda leaf: leaf[index], self))

    def __repr__(self) -> str:
        if not isinstance(self.status, int | np.ndarray | np.generic | Array) or _traced(self):
            return f"Result(status={self.status!r}, ...)"
        if np.ndim(self.status):
            codes, runs = np.unique(np.asarray(self.status), return_counts=True)
            counts = ", ".join(
                f"{n} {words(Status, code)}" for code, n in zip(codes, runs, strict=True)
            )
            failed = f"; {np.sum(self.failures):,} calls failed" * bool(np.any(self.failures))
            return f"Result of {np.shape(self.status)} runs: {counts}{failed}"
        return "\n".join(f"{name:>11}: {text}" for name, text in self._rows().items())

    def _repr_html_(self) -> str | None:
        if _traced(self) or np.ndim(self.status):
            return None
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (
            cell("th", name) + cell("td", html.escape(text)) for name, text in self._rows().items()
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    @property
    def _rests_on_a_tie(self) -> bool:
        return not np.isnan(self.worst_tie) and bool(self.worst_tie != self.upper_value)

    def _rows(self) -> dict[str, str]:
        counts, (distinct, found, left, bound) = self.evaluations, self.optima
        gap = f"follower gap {self.follower_gap:.1e}".replace("gap nan", "not checked")
        check = words(Check, self.check) + " (certified)" * bool(self.certified)
        upper, lower, response = (f" ± {e:.2g}" * bool(e > 0) for e in self.standard_errors)
        upper += f",{response} from the error in xl" * bool(response)
        optima = f"{distinct} distinct for the leader; {found} of its starts found the best"
        optima += f"; an estimated {left:.0e} may be left to gain" * bool(0 < left < np.inf)
        rows = {
            "success": f"{bool(self.success)} ({words(Status, self.status)})",
            "message": self.message,
            "xu": show(self.xu),
            "xl": show(self.xl),
            "upper_value": ", ".join(f"{v:.10g}" for v in np.ravel(self.upper_value)) + upper,
            "worst_tie": RESTS.format(self.worst_tie) * self._rests_on_a_tie,
            "lower_value": f"{self.lower_value:.10g}{lower}",
            "followers": show(self.followers.value) if np.size(self.followers.value) else "",
            "verified": f"{bool(self.verified)} ({gap}, violation {self.violation:.1e})",
            "follower": f"{words(Structure, self.structure)}; check: {check}",
            "lower_solve": self.lower_solve,
            "optima": optima if np.size(self.upper_value) == 1 else "",  # a front keeps none
            "bound": f"{bound:.10g} ({gap_of(self)})" if np.isfinite(bound) else "",
            "generations": f"{self.generations}",
            "evaluations": f"{counts.upper:,} upper, {counts.lower:,} lower; derivatives "
            f"{counts.upper_derivative:,} upper, {counts.lower_derivative:,} lower",
            "failures": f"{self.failures:,}; the first: {self.first_error}" * bool(self.failures),
        }
        return {name: text for name, text in rows.items() if text}


def gap_of(result: Result) -> str:
    """Between F and its bound, as a share of the larger."""
    value, bound = float(result.upper_value), float(result.optima.bound)
    if result.optima.gain_left == 0:
        return "proved optimal"
    if not result.violation <= NEGLIGIBLE or np.isnan(value):
        return "no feasible pair"
    return f"gap {abs(value - bound) / (max(abs(value), abs(bound)) or 1):.2%}"


def tidy(result: Result) -> Result:
    """Give one finished run plain Python scalars and a history without padding."""
    if _traced(result) or np.ndim(result.status):
        return result
    fields = vars(result) | {
        name: jax.tree.map(_plain, value)
        for name, value in vars(result).items()
        if name not in ARRAYS and not name.startswith("_")
    }
    for name, kind in ("status", Status), ("structure", Structure), ("check", Check):
        fields[name] = kind(fields[name])
    fields["multipliers"] = Multipliers(*map(np.asarray, result.multipliers))
    fields["followers"] = Players(*map(np.asarray, result.followers))
    fields["_lower_solve"] = np.asarray(result._lower_solve)
    fields["_first_error"] = np.asarray(result._first_error)
    fields["history"] = History(*(np.asarray(x)[: fields["generations"]] for x in result.history))
    return Result(**fields)


def _plain(leaf: Any) -> Any:
    return np.asarray(leaf) if np.ndim(leaf) else np.asarray(leaf).item()


def with_lower_solve(result: Result, line: str) -> Result:
    """Say how the follower was solved, in one run or in each of many."""
    return replace(result, _lower_solve=encode(line, np.shape(result.status)))


def shaped(result: Result, problem: Problem) -> Result:
    """Give the flat variables of a result the form of the problem's bounds."""

    def like(level: Any) -> Any:
        return lambda flat: unflatten(flat, level.bounds[0])

    return _with_variables(result, like(problem.upper), like(problem.lower))


def _with_variables(result: Result, upper: Any, lower: Any) -> Result:
    """Apply a function to each part that is shaped like the leader's or the follower's bounds."""
    psi = result.psi
    psi = replace(psi, low=upper(psi.low), high=upper(psi.high), _response=lower(psi._response))
    return replace(result, xu=upper(result.xu), xl=lower(result.xl), psi=psi)


def _blank(xu: list[int], xl: list[int]) -> Result:
    """A Result of zeros, whose leaves have the names under which they are stored."""

    def zeros(record: Any) -> Any:
        return record._make([0] * len(record._fields))

    parts: dict[str, Any] = dict.fromkeys(Result.__dataclass_fields__, 0) | {
        "xu": xu,
        "xl": xl,
        "history": zeros(History),
        "evaluations": zeros(Evaluations),
        "derivatives": zeros(Derivatives),
        "optima": zeros(Optima),
        "multipliers": zeros(Multipliers),
        "broken": zeros(Broken),
        "standard_errors": zeros(StandardErrors),
        "followers": zeros(Players),
        "psi": Psi(xu, xu, 0, zeros(Fit), (zeros(Box), zeros(Box)), xl),
    }
    return Result(**parts)


def _since_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fields that it lacked. Every follower was general then, and optima were not counted."""
    zero = np.zeros_like(arrays["status"])
    none = np.zeros((*zero.shape, 0), arrays["follower_gap"].dtype)
    return {
        "structure": zero,
        "check": zero + ~np.isnan(arrays["follower_gap"]) * Check.SEARCH.value,
        "optima.distinct": zero,
        "optima.best_found": zero,
        "optima.gain_left": np.full_like(arrays["follower_gap"], np.inf),
        "multipliers.ineq": none,
        "multipliers.eq": none,
        "broken.level": zero - 1,
        "broken.equality": zero > 0,
        "broken.position": zero,
    }


def _traced(result: Result) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
