"""The few operations that NumPy's matrices and SciPy's sparse ones spell differently."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "toarray")


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if is_sparse(matrix) else matrix


def entries(matrix: Any) -> np.ndarray:
    """All that are stored, in any order."""
    return matrix.data if is_sparse(matrix) else matrix


def is_finite(matrix: Any) -> bool:
    return bool(np.isfinite(entries(matrix)).all())


def finite(matrix: Any) -> Any:
    """With 0 in place of whatever is not."""
    if not is_sparse(matrix):
        return np.where(np.isfinite(matrix), matrix, 0)
    copy = matrix.tocsr(copy=True)
    copy.data = finite(copy.data)
    return copy


def largest(matrix: Any, axis: int) -> np.ndarray:
    """Magnitude along an axis, or 0 if that is empty."""
    if not is_sparse(matrix):
        return np.abs(matrix).max(axis=axis, initial=0)
    stored, found = matrix.tocoo(), np.zeros(matrix.shape[1 - axis])
    np.maximum.at(found, stored.coords[1 - axis], np.abs(stored.data))
    return found


def scaled(matrix: Any, rows: np.ndarray | None, columns: np.ndarray | None = None) -> Any:
    """Each row and each column times its factor."""
    if not is_sparse(matrix):
        matrix = matrix if columns is None else matrix * columns
        return matrix if rows is None else matrix * rows[:, None]
    copy = matrix.tocsr(copy=True)
    copy.data *= 1 if columns is None else columns[copy.indices]
    copy.data *= 1 if rows is None else np.repeat(rows, np.diff(copy.indptr))
    return copy


def with_diagonal(matrix: Any, more: np.ndarray) -> Any:
    from scipy import sparse

    return matrix + (sparse.diags_array(more) if is_sparse(matrix) else np.diag(more))


def stacked(parts: Sequence[Any]) -> Any:
    from scipy import sparse

    return sparse.csr_array(sparse.vstack(parts)) if is_sparse(parts[0]) else np.vstack(parts)


def clear_rows(matrix: Any, rows: np.ndarray) -> None:
    """In place. A sparse matrix must be stored by rows."""
    if not is_sparse(matrix):
        matrix[rows] = 0
        return
    for row in rows % matrix.shape[0]:
        matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]] = 0
