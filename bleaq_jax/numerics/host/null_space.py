"""Moves that meet linear equations, some of which may be redundant, and moves that keep them."""

import numpy as np

from bleaq_jax.numerics import tolerances


def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pseudo-inverse, and an orthonormal basis of the null space in columns.

    A complete orthogonal decomposition (Golub and Van Loan, 2013, 5.4.7) gives both in a third of
    the time of an SVD.
    """
    from scipy import linalg

    inverse = np.zeros(matrix.T.shape)
    if not matrix.any():
        return inverse, np.eye(len(inverse))
    axes, triangle, order = linalg.qr(matrix.T, pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(np.diagonal(triangle)) > tolerances.DEPENDENT))
    if rank == len(matrix):
        inverse[:, order] = axes[:, :rank] @ linalg.lapack.dtrtri(triangle[:rank])[0].T
    elif rank:
        mixing, square = linalg.qr(triangle[:rank].T, mode="economic", check_finite=False)
        inverse[:, order] = axes[:, :rank] @ linalg.lapack.dtrtri(square)[0] @ mixing.T
    return inverse, axes[:, rank:]
