"""`runs.csv`: one row for each run."""

import csv
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bleaq_jax import storage

ERROR = "error"  # the status of a run that raised an exception


class Row(NamedTuple):
    """One run. What is unknown is NaN or None here, and an empty cell in the file."""

    problem: str
    n: int | None  # the leader's variables; None if the problem could not be loaded
    m: int | None
    method: str
    seed: int
    status: str = ERROR
    success: bool = False
    verified: bool = False
    upper_value: float = math.nan
    lower_value: float = math.nan
    optimum: float = math.nan  # the known F
    error: float = math.nan  # |F - optimum|
    follower_gap: float = math.nan
    violation: float = math.nan
    generations: int | None = None
    evaluations: int | None = None  # the sum of the next four
    upper_evaluations: int | None = None
    lower_evaluations: int | None = None
    upper_derivatives: int | None = None
    lower_derivatives: int | None = None
    lower_calls: int | None = None
    seconds: float = math.nan  # without compiling
    message: str = ""  # of the exception

    @property
    def failed(self) -> bool:
        return self.status == ERROR


def read(path: Path) -> list[Row]:
    """The whole rows of a file. A last row that a kill cut short is left out."""
    data = path.read_bytes()
    whole = data[: data.rfind(b"\n") + 1]
    lines = list(csv.reader(io.StringIO(whole.decode("utf-8-sig", "replace"), newline="")))
    if lines and lines[0] != list(Row._fields):
        raise ValueError(f"{path} does not have the columns of a study: {', '.join(Row._fields)}")
    rows = []
    for number, cells in enumerate(lines[1:], 2):
        try:
            if cells:
                pairs = zip(cells, Row.__annotations__.values(), strict=True)
                rows.append(Row(*(_parsed(*pair) for pair in pairs)))
        except (KeyError, ValueError):
            raise ValueError(f"{path} is damaged at line {number}; mend or delete it") from None
    return rows


def write(path: Path, rows: Iterable[Row]) -> None:
    with storage.replacing(path) as file:
        file.write(b"".join(map(_line, [Row._fields, *rows])))


def append(path: Path, row: Row) -> None:
    with path.open("ab") as file:
        file.write(_line(row))
        file.flush()
        os.fsync(file.fileno())


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    known = (None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells)
    csv.writer(text, lineterminator="\n").writerow(known)
    return text.getvalue().encode(errors="replace")


def _parsed(cell: str, kind: Any) -> Any:
    if kind is str:
        return cell
    if kind is bool:
        return {"true": True, "false": False}[cell.lower()]  # spreadsheets write TRUE
    if kind is float:
        return float(cell or "nan")
    return int(cell) if cell or kind is int else None
