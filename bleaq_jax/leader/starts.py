"""Where independent searches begin, in unit coordinates."""

from typing import Any

from bleaq_jax.numerics.arrays import namespace


def leaning(draw: Any) -> Any:
    """Points from uniform numbers (count, n). Every other one leans to the faces of the box, where
    optima tend to sit."""
    xp, (count, n) = namespace(draw), draw.shape
    lean = (xp.arange(count) % 2)[:, None] * min(0.5, 2 / n)
    return xp.clip(draw + lean * (2 * draw - 1), 0, 1)
