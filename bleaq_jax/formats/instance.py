"""A bilevel problem from a model and its AUX file."""

from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax import storage
from bleaq_jax.formats.auxiliary import Auxiliary, read_auxiliary, share_of, with_interdiction
from bleaq_jax.formats.linear import Linear
from bleaq_jax.formats.lines import PACKED, unpacked
from bleaq_jax.formats.lp import read_lp_model
from bleaq_jax.formats.mps import read_mps_model
from bleaq_jax.problem import Level, Problem

MODELS, AUXILIARIES = (".mps", ".lp"), (".aux", ".txt")


class Instance(NamedTuple):
    problem: Problem
    names: tuple[list[str], list[str]]  # of the entries of `xu` and of `xl`


def read_mps(path: storage.PathLike, aux: storage.PathLike | None = None) -> Problem:
    """Read a linear bilevel problem in the MPS + AUX format of MibS and BOBILib.

    `xu` and `xl` keep the order of the file's columns. The limit is 8,000 rows and columns.

    Args:
        path: The MPS or LP file, which may be compressed; or an AUX file, beside its model.
        aux: The file that says what is the follower's. By default it has the model's name, with
            `.aux` or `.txt`.

    Raises:
        ValueError: With the file and line of what is wrong.
    """
    return read_instance(path, aux).problem


def is_instance(name: str) -> bool:
    return _suffix(Path(name)) in (*MODELS, *AUXILIARIES)


def read_instance(path: storage.PathLike, aux: storage.PathLike | None = None) -> Instance:
    path = storage.as_path(path, "path")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if aux is None and _suffix(path) in AUXILIARIES:
        auxiliary = read_auxiliary(path)
        model = _read_model(_model_of(path, auxiliary))
    else:
        model = _read_model(path)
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


def _read_model(path: Path) -> Linear:
    return read_lp_model(path) if _suffix(path) == ".lp" else read_mps_model(path)


def _model_of(path: Path, auxiliary: Auxiliary) -> Path:
    """The one that an AUX file names, though it was since packed or moved; else its namesake."""
    for text, place in auxiliary.values["@MPS"]:
        name = PureWindowsPath(text).name  # which takes either slash
        for named in path.parent / text, path.parent / name:
            stems = [named.name, unpacked(named).name, *(named.name + end for end in MODELS)]
            if found := _first_in(named.parent, stems):
                return found
        try:
            found = _beside(path, MODELS)
        except FileNotFoundError:
            raise FileNotFoundError(*place.error(f"there is no model {text}").args) from None
        place.warn(f"there is no model {text}, so {found.name} is read")
        return found
    return _beside(path, MODELS)


def _suffix(path: Path) -> str:
    return unpacked(path).suffix.lower()


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    stem = unpacked(path).stem
    names = [stem + spelt for suffix in suffixes for spelt in (suffix, suffix.upper())]
    if found := _first_in(path.parent, names):
        return found
    wanted = " or ".join(stem + suffix for suffix in suffixes)
    raise FileNotFoundError(f"{path} needs {wanted} beside it, or give both files")


def _first_in(folder: Path, names: list[str]) -> Path | None:
    """Under one of these names, as it is or compressed."""
    endings = "", *PACKED, *map(str.upper, PACKED)
    paths = (folder / (name + ending) for name in names for ending in endings)
    return next(filter(Path.is_file, paths), None)
