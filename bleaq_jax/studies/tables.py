"""A study's summary, in Markdown and LaTeX."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bleaq_jax.studies.rows import Row

Table = list[list[str]]  # the header first
LABELS = 3  # columns of text, before those of numbers
UNKNOWN = "-"
REACHED = 1e-4  # of 1 + |F*|; it is within reach of float32, and of a search without derivatives
NOTE = (
    "Success is the share of runs that claimed it. "
    "Medians, with the first and third quartiles, over all runs that ended, successful or not. "
    "The error is |F - F*|. Evaluations are of functions and derivatives at both levels. "
    "Times leave out compiling."
)
NOTE_ON_OPTIMA = (
    f"Reached is the share of runs with a verified answer within {REACHED:g} (1 + |F*|) of the "
    "known optimum F*. Wrong is the share that claimed success without that."
)
ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",  # at the start of a row, these would belong to the line break before it
    "*": "{*}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}


def summarise(rows: Iterable[Row]) -> Table:
    """A line for each problem, size and method."""
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[:4], []).append(row)
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "Error": ("error", "{:.1e}".format),
        "Evaluations": ("evaluations", "{:,.0f}".format),
        "Seconds": ("seconds", lambda x: f"{x:#.3g}" if x < 99.5 else f"{x:,.0f}"),
    }
    if any(math.isnan(row.optimum) and not row.failed for runs in groups.values() for row in runs):
        columns = {"F": ("upper_value", "{:.6g}".format)} | columns  # there is no error to show

    shares: dict[str, Callable[[Row], bool]] = {}
    if _knows_optima(row for runs in groups.values() for row in runs):
        shares = {"Reached": _reached, "Wrong": lambda row: row.success and not _reached(row)}

    problems = list(dict.fromkeys(key[0] for key in groups))
    table = [["Problem", "Size", "Method", "Runs", "Success", *shares, *columns]]
    for key in sorted(groups, key=lambda key: (problems.index(key[0]), key[1] or 0, key[2] or 0)):
        (problem, n, m, method), runs = key, groups[key]
        rates = [_percent([row.success for row in runs])] + [
            _percent(list(map(test, runs))) if _knows_optima(runs) else UNKNOWN
            for test in shares.values()
        ]
        spreads = [
            _spread([getattr(row, field) for row in runs if not row.failed], form)
            for field, form in columns.values()
        ]
        size = f"{n}+{m}" if n else UNKNOWN
        table.append([problem, size, method, str(len(runs)), *rates, *spreads])
    return table


def markdown(rows: list[Row]) -> str:
    table = [[_plain(cell) for cell in line] for line in summarise(rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * (w - 1) + ("-" if i < LABELS else ":") for i, w in enumerate(widths)])
    text = [
        "| "
        + " | ".join(
            cell.ljust(width) if i < LABELS else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        + " |"
        for line in table
    ]
    errors = dict.fromkeys(
        f"- {_plain(row.problem)}, {_plain(row.method)}: {row.message}"
        for row in rows
        if row.failed
    )
    ending = ["", "Runs that raised an error, counted as not successful:", "", *errors]
    return "\n".join([*text, "", _note(rows), *(ending if errors else [])]) + "\n"


def latex(rows: list[Row]) -> str:
    """A `tabular` that needs no package."""

    def line(cells: list[str]) -> str:
        cells = ["".join(ESCAPES.get(char, char) for char in cell) for cell in cells]
        return " & ".join(cells[:LABELS] + [_typeset(cell) for cell in cells[LABELS:]]) + r" \\"

    header, *body = summarise(rows)
    opening = r"\begin{tabular}{" + "l" * LABELS + "r" * (len(header) - LABELS) + "}"
    parts = [opening, r"\hline", line(header), r"\hline", *map(line, body), r"\hline"]
    return "\n".join([f"% {_note(rows)}", *parts, r"\end{tabular}"]) + "\n"


def _knows_optima(rows: Iterable[Row]) -> bool:
    return any(math.isfinite(row.optimum) for row in rows)


def _reached(row: Row) -> bool:
    """An unverified pair may have the optimum's value, or a better one, and be no answer."""
    return row.verified and row.error <= REACHED * (1 + abs(row.optimum))


def _percent(outcomes: list[bool]) -> str:
    """0% is none, and 100% is all."""
    rounded = round(100 * sum(outcomes) / len(outcomes))
    return f"{min(max(rounded, int(any(outcomes))), 99 + all(outcomes))}%"


def _note(rows: list[Row]) -> str:
    return f"{NOTE} {NOTE_ON_OPTIMA}" if _knows_optima(rows) else NOTE


def _plain(text: str) -> str:
    """As Markdown that shows these very characters."""
    return re.sub(r"[\\|*`<>\[\]$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _spread(values: list[Any], form: Callable[[float], str]) -> str:
    known = np.array(values, float)
    known = known[np.isfinite(known)]
    if not known.size:
        return UNKNOWN
    first, median, third = map(form, np.percentile(known, [25, 50, 75]))
    return f"{median} ({first}, {third})"


def _typeset(cell: str) -> str:
    """Set powers of ten and minus signs as mathematics."""

    def number(match: re.Match[str]) -> str:
        digits, _, power = match[0].partition("e")
        return rf"${digits} \cdot 10^{{{int(power)}}}$" if power else f"${digits}$"

    return re.sub(r"-?[\d.]+e[-+]\d+|-[\d.]+", number, cell)
