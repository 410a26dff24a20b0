"""A table of text cells, however a spreadsheet has saved it."""

import codecs
import csv
import io
import re
from collections.abc import Sequence

DELIMITERS = ",;\t|"
TRUTHS = {  # spreadsheets write these in their user's language
    **dict.fromkeys(
        [
            "true",
            "1",
            "yes",
            "wahr",
            "vrai",
            "verdadero",
            "vero",
            "verdadeiro",
            "waar",
            "sant",
            "prawda",
            "истина",
        ],
        True,
    ),
    **dict.fromkeys(
        ["false", "0", "no", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz", "ложь"], False
    ),
}
FORMULA = re.compile(r"'*([=+\-@]|[\d.,]+([eE][-+]?\d+)?$)")  # or what it would take for a number


def protected(text: str) -> str:
    """With an apostrophe in front if a spreadsheet would not leave it as text."""
    return "'" + text if FORMULA.match(text) else text


def unprotected(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:  # a kill may have cut the last character short
        return codecs.getincrementaldecoder("utf-8-sig")().decode(data)
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def table(
    text: str, columns: Sequence[str]
) -> tuple[list[str], list[tuple[int, list[str]]]] | None:
    """The header that has all `columns`, and each later line's number and cells; or None.

    Blank lines, repeated headers and whatever stands above the first are left out.
    """
    for delimiter in DELIMITERS:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        lines = [
            (reader.line_num, [cell.strip(" \t\xa0\ufeff\x1a") for cell in cells])
            for cells in reader
        ]
        names = [[cell.lower() for cell in cells] for _, cells in lines]
        for first, header in enumerate(names):
            if set(columns) <= set(header):
                later = zip(lines[first:], names[first:], strict=True)
                return lines[first][1], [
                    line for line, lowered in later if any(lowered) and lowered != header
                ]
    return None


def decimal_mark(cells: Sequence[str]) -> str:
    """The one that the numbers of a file show. A number such as 1,234 shows none."""
    marks = {}
    for cell in cells:
        match = re.search(r"([.,])\d*([eE][-+]?\d+)?$", cell)
        if match and not re.fullmatch(
            r"[-+]?[1-9]\d{0,2}(\.\d{3})+|[-+]?[1-9]\d{0,2}(,\d{3})+", cell
        ):
            marks[match[1]] = cell
    if len(marks) > 1:
        raise ValueError(
            f"has both a decimal point, in {marks['.']}, and a decimal comma, in {marks[',']}"
        )
    if not marks and (unclear := [cell for cell in cells if "," in cell]):
        raise ValueError(f"does not show whether the comma in {unclear[0]} is a decimal comma")
    return next(iter(marks), ".")


def number(cell: str, mark: str) -> float:
    grouping = re.escape("," if mark == "." else ".") + " '\xa0\u202f"
    cell = re.sub(rf"(?<=\d)[{grouping}](?=\d{{3}}(\D|$))", "", cell.replace("−", "-"))
    return float(cell.replace(mark, ".") or "nan")
