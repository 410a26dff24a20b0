"""A `where`, a `sign` or a mask that is continuous, respelt with the `max` or `min` that it is.

With `d` the difference of what is compared, it is continuous if `d` divides the difference of its
cases, as polynomials. One that is not proved so stays as it was written, and so does one whose
idle case would show in floats, being huge or not finite.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bleaq_jax.functions.cases import Cases, Expansion, atoms_of
from bleaq_jax.functions.polynomials import Polynomial, constant_of
from bleaq_jax.numerics import tolerances


class Respelling(NamedTuple):
    terms: list[Polynomial]
    function: Callable[..., Any]  # of their values


class Switches:
    """Follows the steps of a tape's own body as they are recorded."""

    def __init__(self, expansion: Expansion, sample: Callable[[int], np.ndarray | None]) -> None:
        self.expansion, self.algebra, self.sample = expansion, expansion.algebra, sample
        self.waiting: list[Any] = []
        self.opened = False  # most tapes have no switch, and are never expanded

    def compares(self, source: Any) -> bool:
        """Whether a value depends on the variables through one comparison that holds `xl`."""
        cases = self.expansion.cases.get(source) if isinstance(source, int) else None
        return cases is not None and self.expansion.rank(cases.left, cases.right) == 2

    def respelt(self, step: Any) -> tuple[Callable[..., Any], list[int]] | None:
        """A function without a switch that gives this step's result, and the slots it takes."""
        known, name = self.expansion, step.primitive.name
        self.waiting.append(step)
        self.opened |= name in ("lt", "le", "gt", "ge", "sign") and _is_real(known, step.inputs[0])
        if not self.opened:
            return None
        for waiting in self.waiting:
            known.add(waiting)
        self.waiting.clear()
        slot = step.outputs[0] if step.outputs else -1
        if slot not in known.cases or not _is_real(known, slot):
            return None
        found = self._without_switch(known.cases[slot])
        if not (found and self._hides_nothing(known.cases[slot])):
            return None
        return self._on_slots(found, known.types[slot])

    def _hides_nothing(self, cases: Cases) -> bool:
        """Whether all that only one case uses is known to be finite, unlike a missing value or a
        tier at infinity. The rest spoils the user's own value too."""
        left, right, (below, at, above) = cases
        shared = self._roots(below) & self._roots(above)
        samples = map(self.sample, self._roots(left, right, below, at, above) - shared)
        return all(value is not None and np.isfinite(value).all() for value in samples)

    def _roots(self, *terms: Polynomial) -> set[int]:
        """Their atoms, and in place of a kink those that it is taken of."""
        kinks, found, atoms = self.expansion.kinks, set(), set(atoms_of(*terms))
        while atoms:
            found |= atoms
            atoms = {i for kink in atoms & kinks.keys() for i in atoms_of(*kinks[kink][1:])} - found
        return found - kinks.keys()

    def _dwarfs(self, idle: list[Polynomial], used: list[Polynomial], ratio: float) -> bool:
        """Whether in some entry the `idle` terms, which must cancel, are so much the larger."""

        def factor(slot: int) -> Any:
            value = None if self.expansion.ranks.get(slot) == 2 else self.sample(slot)
            return 1.0 if value is None else np.abs(value)

        def size(terms: list[Polynomial]) -> Any:
            return sum(abs(c) * math.prod(map(factor, m)) for t in terms for m, c in t.items())

        with np.errstate(all="ignore"):
            least = size(used)
            return bool(np.any(size(idle) > ratio * np.where(least > 0, least, 1)))

    def _without_switch(self, cases: Cases) -> Respelling | None:
        known, plus = self.expansion, self.algebra.plus
        left, right, (below, at, above) = cases
        if known.rank(right) > known.rank(left):
            left, right, below, above = right, left, above, below
        gap = plus(left, right, -1)
        if constant_of(gap) is not None:
            return None
        for side, base, other in ((1, below, above), (-1, above, below)):
            jump, middle = (
                self._powers(self._on_side(plus(value, base, -1), gap, side), gap)
                for value in (other, at)
            )
            if any(jump[:1] + middle[:1]) or known.rank(*jump) == 2:
                continue
            if len(jump) > 2:
                return self._curved(left, right, below, above)
            if not jump:
                return Respelling([base], lambda value: value)
            slope = constant_of(jump[1])
            plain = not any(map(any, self._powers(base, gap))) or base in (left, right)
            if slope and plain and not plus(plus(other, base, -1), gap, -slope):
                return Respelling([below, above], jnp.maximum if side * slope > 0 else jnp.minimum)
            if self._dwarfs([base], [other], tolerances.CANCELLED()):
                continue
            return Respelling(
                [base, jump[1], left, right],
                lambda base, slope, a, b, s=side: base + slope * s * jnp.maximum(s * (a - b), 0),
            )
        return None

    def _curved(self, left: Any, right: Any, below: Any, above: Any) -> Respelling | None:
        """Each case takes its own part of `left - right`. That is convex in the kink's slack if
        the whole is convex, and it is how Huber's loss is written without a switch."""
        gap = self.algebra.plus(left, right, -1)
        low, high = self._powers(below, gap), self._powers(above, gap)
        if self.algebra.plus([*low, {}][0], [*high, {}][0], -1):
            return None
        clip, base, inner, outer = (
            (jnp.minimum, below, low, high)
            if len(low) > len(high)
            else (jnp.maximum, above, high, low)
        )
        # About 0 or about the switch: the one with fewer terms has less to cancel.
        about_zero = self._powers(base, left, gap) if constant_of(left) is None else inner
        shifted = sum(map(bool, about_zero)) >= sum(map(bool, inner))
        inner, outer = inner if shifted else about_zero, [{}, *outer[1:]]
        if self._dwarfs(outer, inner, tolerances.CANCELLED_SLOPE()):
            return None

        def function(a: Any, b: Any, *coefficients: Any) -> Any:
            a, b = (a - b, 0) if shifted else (a, b)
            part = clip(a, b)
            powers = [(part, i) for i in range(len(inner))]
            powers += [(a - part, i) for i in range(len(outer))]
            terms = zip(inner + outer, coefficients, powers, strict=True)
            return sum(c * x**i if i else c for wanted, c, (x, i) in terms if wanted)

        return Respelling([left, right, *inner, *outer], function)

    def _powers(self, value: Polynomial, base: Polynomial, gap: Any = None) -> list[Polynomial]:
        """Its coefficients in `base`. Where `abs(r)` is compared, `r**2` is that one's square."""
        known, algebra = self.expansion, self.algebra
        for atom in atoms_of(gap or base):
            name, term, _ = known.kinks.get(atom, ("", {}, {}))
            if name == "abs" and constant_of(term) is None:
                square = algebra.plus(algebra.times(term, term), {(atom, atom): 1.0}, -1)
                order = lambda slot, atom=atom: (slot != atom, known.order(slot))  # noqa: E731
                value = algebra.divided(value, square, order)[1]
        return algebra.in_powers(value, base, known.order)

    def _on_side(self, value: Polynomial, gap: Polynomial, side: int) -> Polynomial:
        """Without the kinks that lie behind the switch, as in a tariff of several tiers."""
        known, algebra = self.expansion, self.algebra
        for atom in reversed(known.kinks):
            if atom not in atoms_of(value):
                continue
            name, first, second = known.kinks[atom]
            line = algebra.divided(algebra.plus(first, second, -1), gap, known.order)
            slope, lead = map(constant_of, line)
            if slope is not None and lead is not None and side * slope * lead >= 0:
                winner = first if (side * slope + lead > 0) == (name != "min") else second
                equal = algebra.plus({(atom,): 1.0}, winner, -1)
                value = algebra.divided(value, equal, lambda slot: slot)[1]
        return value

    def _on_slots(self, found: Respelling, kind: Any) -> tuple[Callable[..., Any], list[int]]:
        """A term that the tape has computed is taken from there, with the user's own rounding."""
        known = self.expansion

        def named(term: Polynomial) -> Polynomial:
            slots = (
                slot
                for slot, form in known.forms.items()
                if form == term and any(term) and _is_real(known, slot)
                if _fits(known.types[slot].shape, kind.shape)
            )
            return next(({(slot,): 1.0} for slot in slots), term)

        terms = [named(term) for term in found.terms]
        slots = list(atoms_of(*terms))

        def function(*values: Any) -> Any:
            given = dict(zip(slots, values, strict=True))
            result = found.function(*(_value(term, given) for term in terms))
            return jnp.broadcast_to(jnp.asarray(result, kind.dtype), kind.shape)

        return function, slots


def _value(term: Polynomial, given: dict[int, Any]) -> Any:
    parts = []
    for monomial, coefficient in term.items():
        factors = [given[slot] for slot in monomial]
        factors += [coefficient] * (coefficient != 1 or not monomial)
        parts.append(math.prod(factors[1:], start=factors[0]))
    return sum(parts[1:], parts[0]) if parts else 0.0


def _is_real(known: Expansion, source: Any) -> bool:
    return (known.types[source] if isinstance(source, int) else source.aval).dtype == known.float


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], into[::-1], strict=False)
    return len(shape) <= len(into) and all(size in (1, other) for size, other in pairs)
