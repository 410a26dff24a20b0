"""`runs.csv`: one row for each run."""

import csv
import io
import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from bleaq_jax import storage
from bleaq_jax.studies import spreadsheets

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
    message: str = ""  # of the exception, or of the calls that were skipped

    @property
    def failed(self) -> bool:
        return self.status == ERROR


class Remarks(NamedTuple):
    """The columns that a user has added."""

    names: list[str]
    cells: dict[tuple, list[str]]  # of each run that has any

    def of(self, row: Row) -> list[str]:
        return self.cells.get(row[:5], [""] * len(self.names))

    def add(self, row: Row, cells: list[str]) -> None:
        """A run that is in the file twice keeps the remarks of both rows."""
        pairs = zip(self.of(row), cells, strict=True)
        if any(cells):
            self.cells[row[:5]] = ["; ".join(filter(None, dict.fromkeys(pair))) for pair in pairs]


def read(path: Path) -> list[Row]:
    return read_all(path)[0]


def read_all(path: Path) -> tuple[list[Row], Remarks]:
    """Each run in a file once. A last row that a kill cut short is left out."""
    text = spreadsheets.decoded(path.read_bytes()) if path.exists() else ""
    found = spreadsheets.table(text, Row._fields)
    if found is None:
        if ",".join(Row._fields).startswith(text.strip()):
            return [], Remarks([], {})
        raise ValueError(f"{path} does not have the columns of a study: {', '.join(Row._fields)}")
    titles, lines = found
    header = [title.lower() for title in titles]
    own = [title for title in titles if title and title.lower() not in Row._fields]
    remarks = Remarks(own, {})
    if lines and not text.endswith(("\n", "\r")) and len(lines[-1][1]) < len(Row._fields):
        lines.pop()
    records = {number: _record(path, number, header, cells) for number, cells in lines}
    numeric = [name for name, kind in Row.__annotations__.items() if kind not in (str, bool)]
    try:
        mark = spreadsheets.decimal_mark(
            [record[name] for record in records.values() for name in numeric]
        )
    except ValueError as error:
        raise ValueError(f"{path} {error}; save it with one kind") from None

    runs: dict[tuple, tuple[int, Row]] = {}
    for number, record in records.items():
        row = Row(
            *(
                _parsed(f"{path} is damaged at line {number}", name, record[name], mark)
                for name in Row._fields
            )
        )
        remarks.add(row, [record[name.lower()] for name in own])
        first, kept = runs.setdefault(row[:5], (number, row))
        if kept.failed:
            runs[row[:5]] = number, row
        elif not row.failed and _line(row) != _line(kept):
            raise ValueError(
                f"{path} has two different rows for one run, at lines {first} and {number}; "
                "delete one"
            )
    return [row for _, row in runs.values()], remarks


def _record(path: Path, number: int, header: list[str], cells: list[str]) -> dict[str, str]:
    if len(cells) < len(Row._fields) - 1:  # some programs leave out an empty last cell
        raise ValueError(
            f"{path} is damaged at line {number}: it has only {len(cells)} cells; mend or delete it"
        )
    pairs = list(itertools.zip_longest(header, cells, fillvalue=""))
    for name, cell in pairs:
        if cell and (not name or header.count(name) > 1):
            raise ValueError(
                f"{path} has {cell!r} at line {number} in a column without a name of its own, "
                "which a study would drop; give it one"
            )
    return dict(pairs)


def write(path: Path, rows: Iterable[Row], remarks: Remarks) -> None:
    with storage.replacing(path) as file:
        file.write(_line(Row._fields, remarks.names))
        file.write(b"".join(_line(row, remarks.of(row)) for row in rows))


def append(path: Path, row: Row, remarks: Remarks) -> None:
    with path.open("ab") as file:
        file.write(_line(row, remarks.of(row)))
        file.flush()
        os.fsync(file.fileno())


def _line(cells: Iterable[Any], verbatim: Iterable[str] = ()) -> bytes:
    text = io.StringIO()
    known = (None if isinstance(cell, float) and math.isnan(cell) else cell for cell in cells)
    safe = (spreadsheets.protected(cell) if isinstance(cell, str) else cell for cell in known)
    csv.writer(text, lineterminator="\n").writerow([*safe, *verbatim])
    return text.getvalue().encode(errors="replace")


def _parsed(place: str, name: str, cell: str, mark: str) -> Any:
    kind = Row.__annotations__[name]
    try:
        if kind is str:
            return cell.lower() if name == "status" else spreadsheets.unprotected(cell)
        if kind is bool:
            return spreadsheets.TRUTHS[cell.lower()]
        if kind is float:
            return spreadsheets.number(cell, mark)
        if cell.isdecimal() or not (cell or kind is int):
            return int(cell) if cell else None
        if (value := spreadsheets.number(cell, mark)).is_integer():
            return int(value)
    except (KeyError, ValueError):
        pass
    raise ValueError(f"{place}: {cell!r} cannot be its {name}; mend or delete that line")
