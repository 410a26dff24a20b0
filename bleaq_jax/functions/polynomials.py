"""Polynomials in the slots of a tape, with just the algebra that a proof of continuity needs."""

from collections.abc import Callable
from typing import Any

# From each monomial, a sorted tuple of slots, to its coefficient.
Polynomial = dict[tuple[int, ...], float]
ROUNDINGS = 4  # a sum within so many of its terms' last digits is 0: floats cannot tell it from 0


class Algebra:
    def __init__(self, eps: float) -> None:
        self.noise = ROUNDINGS * eps

    def plus(self, a: Polynomial, b: Polynomial, factor: float = 1.0) -> Polynomial:
        """`a + factor * b`."""
        total = dict(a)
        for monomial, coefficient in b.items():
            old = total.pop(monomial, 0.0)
            if not abs(new := old + factor * coefficient) <= self.noise * abs(old):
                total[monomial] = new
        return total

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        total: Polynomial = {}
        for left, factor in a.items():
            total = self.plus(total, {tuple(sorted(left + m)): c for m, c in b.items()}, factor)
        return total

    def divided(
        self, a: Polynomial, divisor: Polynomial, order: Callable[[int], Any]
    ) -> tuple[Polynomial, Polynomial]:
        """The quotient and the remainder, which avoids the slots that come last in `order`."""

        def place(monomial: tuple[int, ...]) -> list[Any]:
            return sorted(map(order, monomial), reverse=True)

        lead, rest = max(divisor, key=place), dict(a)
        tail = {m: c for m, c in divisor.items() if m != lead}
        quotient, remainder = {}, {}
        while rest:
            coefficient = rest.pop(top := max(rest, key=place))
            if any(top.count(slot) < lead.count(slot) for slot in lead):
                remainder[top] = coefficient
                continue
            left = tuple(s for s in sorted(set(top)) for _ in range(top.count(s) - lead.count(s)))
            quotient[left] = coefficient / divisor[lead]
            rest = self.plus(rest, self.times({left: quotient[left]}, tail), -1)
        return quotient, remainder

    def in_powers(
        self, a: Polynomial, base: Polynomial, order: Callable[[int], Any]
    ) -> list[Polynomial]:
        """The coefficients of `a` as a polynomial in `base`, from the constant one up."""
        coefficients = []
        while a:
            a, remainder = self.divided(a, base, order)
            coefficients.append(remainder)
        return coefficients


def constant_of(a: Polynomial) -> float | None:
    """Its value, if it holds no slot."""
    return None if any(a) else a.get((), 0.0)
