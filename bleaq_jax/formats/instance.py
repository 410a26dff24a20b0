"""A bilevel problem from a model and its AUX file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax import storage
from bleaq_jax.formats.auxiliary import read_auxiliary, share_of, with_interdiction
from bleaq_jax.formats.mps import Linear, read_model
from bleaq_jax.problem import Level, Problem

MODELS, AUXILIARIES = (".mps", ".lp"), (".aux", ".txt")


class Instance(NamedTuple):
    problem: Problem
    names: tuple[list[str], list[str]]  # of the entries of `xu` and of `xl`


def read_mps(path: storage.PathLike, aux: storage.PathLike | None = None) -> Problem:
    """Read a linear bilevel problem in the MPS + AUX format of MibS and BOBILib.

    `xu` and `xl` keep the order of the file's columns. The limit is 8,000 rows and columns.

    Args:
        path: The MPS file, which may be gzipped; or an AUX file, with its model beside it.
        aux: The file that says what is the follower's. By default it has the model's name, with
            `.aux` or `.txt`.

    Raises:
        ValueError: With the file and line of what is wrong.
    """
    return read_instance(path, aux).problem


def is_instance(name: str) -> bool:
    return _split(Path(name))[1] in (*MODELS, *AUXILIARIES)


def read_instance(path: storage.PathLike, aux: storage.PathLike | None = None) -> Instance:
    path = storage.as_path(path, "path")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if aux is None and _split(path)[1] in AUXILIARIES:
        auxiliary = read_auxiliary(path)
        named = [path.parent / word.text for word in auxiliary.values["@MPS"]]
        model = read_model(named[0] if named and named[0].is_file() else _beside(path, MODELS))
    else:
        model = read_model(path)
        aux = _beside(path, AUXILIARIES) if aux is None else storage.as_path(aux, "aux")
        auxiliary = read_auxiliary(aux)
    model = with_interdiction(model, auxiliary)
    share = share_of(model, auxiliary)
    x, y = np.setdiff1d(range(len(model.columns)), share.columns), share.columns
    leaders = np.setdiff1d(range(len(model.rows)), share.rows).astype(int)

    def level(objective: Any, maximize: bool, own: np.ndarray, rows: np.ndarray) -> Level:
        bounds = model.least[own], model.most[own]
        ineq, eq = (_affine(*part, x, y) for part in _limits(model, rows))
        return Level(objective, bounds, ineq, eq, maximize, model.whole[own])

    upper = level(_affine(model.cost, -model.constant, x, y), model.maximize, x, leaders)
    lower = level(lambda xu, xl: share.cost @ xl, share.maximize, y, share.rows)
    names = [model.columns[j] for j in x], [model.columns[j] for j in y]
    return Instance(Problem(upper, lower), names)


def _limits(model: Linear, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The matrix and right side of the inequalities, and of the equalities, in the file's order."""
    matrix, low, high = model.matrix[rows], model.low[rows], model.high[rows]
    sides = np.column_stack([high, -low])
    row, side = np.nonzero(np.isfinite(sides) & (low != high)[:, None])
    inequalities = matrix[row] * (1.0 - 2 * side[:, None]), sides[row, side]
    return [inequalities, (matrix[low == high], high[low == high])]


def _affine(matrix: np.ndarray, side: Any, x: Any, y: Any) -> Callable[..., Any] | None:
    given, own = matrix[..., x], matrix[..., y]
    return (lambda xu, xl: given @ xu + own @ xl - side) if matrix.size else None


def _split(path: Path) -> tuple[str, str]:
    """The stem and the suffix, without `.gz`."""
    plain = Path(path.stem) if path.suffix.lower() == ".gz" else path
    return plain.stem, plain.suffix.lower()


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    stem = _split(path)[0]
    for suffix in suffixes:
        for ending in (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix}.gz".upper()):
            if (found := path.with_name(stem + ending)).is_file():
                return found
    wanted = " or ".join(stem + suffix for suffix in suffixes)
    raise FileNotFoundError(f"{path} needs {wanted} beside it, or give both files")
