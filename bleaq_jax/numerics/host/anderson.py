"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011).

With a stale factorisation as the iteration, it is Newton's method without new Hessians. On a
linear system it is GMRES.
"""

from collections.abc import Callable

import numpy as np

STEPS = 40
PATIENCE = 5  # steps, in which the correction must at least halve


def fixed_point(
    correction: Callable[[np.ndarray], np.ndarray], x: np.ndarray, enough: Callable[..., bool]
) -> np.ndarray | None:
    """Where the `correction` is small `enough`, given the point and it; None if that goes badly."""
    images, moves, sizes = [], [], []
    for step in range(STEPS):
        move = correction(x)
        sizes.append(np.linalg.norm(move))
        slow = step >= PATIENCE and sizes[-1] > sizes[-1 - PATIENCE] / 2
        if slow or not sizes[-1] <= 10 * min(sizes):
            return None
        if enough(x, move):
            return x + move
        images.append(x + move)
        moves.append(move)
        x = images[-1]
        if step:
            changes = np.diff(moves, axis=0)
            lengths = np.linalg.norm(changes, axis=1, keepdims=True) + np.finfo(float).tiny
            changes /= lengths
            weights = np.linalg.solve(changes @ changes.T + 1e-10 * np.eye(step), changes @ move)
            x = x - weights @ (np.diff(images, axis=0) / lengths)
    return None
