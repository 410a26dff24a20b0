"""The AUX file of MibS and BOBILib, which says what in a model is the follower's."""

from collections import defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bleaq_jax.formats.linear import SENSES, Linear, require_small
from bleaq_jax.formats.lines import NUMBER, Names, Place, is_remark, lines_of
from bleaq_jax.functions.conditions import LARGEST

# The keyword by index that each spelling stands for. MibS's own pages have the odd ones.
KEYWORDS = {word: word for word in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB", "@NAME", "@MPS")}
KEYWORDS |= {"@NUMVARS": "N", "@NUMCONSTRS": "M", "@NUMCONSTR": "M", "@LP": "@MPS"}
KEYWORDS |= {"@OBJSENSE": "OS", "@OBJESENSE": "OS"}
LISTS = {"@VARSBEGIN": ("LC", "LO")} | dict.fromkeys(
    ("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"), ("LR",)
)
ENDS = "@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"
ONCE = "N", "M", "OS", "IB", "@MPS"
MEANINGS = {
    "N": "the count of the follower's variables (N or @NUMVARS)",
    "M": "the count of the follower's rows (M or @NUMCONSTRS)",
    "IB": "the budget (IB)",
    "LC": "variables",
    "LO": "costs",
    "LR": "rows",
}


class Word(NamedTuple):
    text: str
    place: Place


class Auxiliary(NamedTuple):
    values: dict[str, list[Word]]  # after each keyword
    by_name: bool
    end: Place

    @property
    def interdicts(self) -> bool:
        return bool(self.values["IC"] or self.values["IB"])

    def the(self, keyword: str) -> Word:
        if not self.values[keyword]:
            raise self.end.error(f"the file ends without {MEANINGS[keyword]}; is it cut?")
        return self.values[keyword][0]

    def numbers(self, keyword: str) -> np.ndarray:
        return np.array([place.number(text) for text, place in self.values[keyword]])


class Share(NamedTuple):
    """The follower's part of a model."""

    columns: np.ndarray  # in the model's order
    rows: np.ndarray
    cost: np.ndarray
    maximize: bool


def read_auxiliary(path: Path) -> Auxiliary:
    words, end = deque[Word](), Place(path, 1)
    for end, line in lines_of(path):
        words += [] if is_remark(line) else [Word(word, end) for word in line.split()]
        if len(words) > 8 * LARGEST:
            require_small(len(words), end)
    values, by_name = defaultdict[str, list[Word]](list), False
    while words:
        text, place = words.popleft()
        if (key := text.upper()) in LISTS:
            by_name = True
            _take_list(words, LISTS[key], values)
        elif key in KEYWORDS:
            if KEYWORDS[key] in ONCE and values[KEYWORDS[key]]:
                raise place.error(f"{text} is given for the second time")
            if KEYWORDS[key] in ("@NAME", "@MPS"):
                values[KEYWORDS[key]] += _take_name(words)
            elif words:
                values[KEYWORDS[key]].append(words.popleft())
            else:
                raise place.error(f"the file ends without a value for {text}; is it cut?")
        elif key not in ENDS:
            raise place.error(f"{text[:40]!r} is not a keyword of an AUX file")
    return Auxiliary(values, by_name, end)


def _take_name(words: deque[Word]) -> list[Word]:
    """That of an instance or a file: the rest of a line, with its spaces, or none at all."""
    taken: list[Word] = []
    while words and (not taken or words[0].place == taken[0].place):
        key, value = words[0].text.upper(), words[1].text.upper() if len(words) > 1 else ""
        valued = key in ("LC", "LR") or value in SENSES or NUMBER.fullmatch(value)
        # A name may hold "N 10". If that was a keyword a count shows it, but nothing shows a sense.
        plain = key in KEYWORDS and valued and (not taken or key == "OS")
        if plain or (key[0] == "@" and key in (*KEYWORDS, *LISTS, *ENDS)):
            break
        taken.append(words.popleft())
    return [Word(" ".join(word.text for word in taken), taken[0].place)] if taken else []


def _take_list(words: deque[Word], keys: tuple[str, ...], values: dict[str, list[Word]]) -> None:
    """Up to its end marker. Without one it ends at the next keyword, once its count is reached."""
    marker = next((word.text.upper() for word in words if word.text.startswith("@")), "")
    count = values["N" if "LC" in keys else "M"]
    wanted = count[0].place.number(count[0].text) if count else 0
    while words and not words[0].text.startswith("@"):
        full = len(values[keys[0]]) >= wanted
        if marker not in ENDS and full and words[0].text.upper() in KEYWORDS:
            return
        name = words[0]
        for key in keys:
            if not words or words[0].text.startswith("@"):
                raise name.place.error(f"{name.text!r} has no cost")
            values[key].append(words.popleft())


def with_interdiction(model: Linear, aux: Auxiliary) -> Linear:
    """Where the model is only the follower's: with a binary for each column, which bars it."""
    if not aux.interdicts:
        return model
    costs, (budget, place), count = aux.numbers("IC"), aux.the("IB"), len(model.columns)
    if costs.size != count:
        raise place.error(f"the model has {count} columns, but there are {costs.size} costs IC")
    require_small(3 * count + len(model.rows) + 1, place)
    for j in np.flatnonzero(np.isinf(model.most)):
        raise place.error(f"{model.columns[j]} needs an upper bound, or it cannot be interdicted")
    none, matrix = np.zeros(count), model.matrix
    return Linear(
        np.append(none, -model.cost),
        -model.constant,
        model.maximize,
        np.block([[costs, none], [0 * matrix, matrix], [np.diag(model.most), np.eye(count)]]),
        np.hstack([-np.inf, model.low, none - np.inf]),
        np.hstack([place.number(budget), model.high, model.most]),
        np.append(none, model.least),
        np.append(none + 1, model.most),
        np.append(none == 0, model.whole),
        [*(f"interdict {name}" for name in model.columns), *model.columns],
        ["the budget", *model.rows, *(f"bar on {name}" for name in model.columns)],
    )


def share_of(model: Linear, aux: Auxiliary) -> Share:
    for count, listed in ("N", "LC"), ("N", "LO"), ("M", "LR"):
        (text, place), found = aux.the(count), len(aux.values[listed])
        if place.number(text) != found:
            raise place.error(
                f"the follower is to have {text} {MEANINGS[listed]}, but the file lists {found}"
            )
    columns = _positions(aux, "LC", "column", model.columns)
    if not 0 < columns.size < len(model.columns):
        raise aux.the("N").place.error("each level needs at least one variable")
    order, rows = np.argsort(columns), np.sort(_positions(aux, "LR", "row", model.rows))
    if aux.interdicts:
        rows = _interdicted_rows(model, columns[order], rows, aux.the("IB").place)
    return Share(columns[order], rows, aux.numbers("LO")[order], _maximizes(aux))


def _interdicted_rows(
    model: Linear, columns: np.ndarray, rows: np.ndarray, place: Place
) -> np.ndarray:
    """All but the budget. The bars need not be listed, as they have no names in the file."""
    count, own = len(model.columns) // 2, np.arange(1, len(model.rows))
    if not np.array_equal(columns, count + np.arange(count)) or not any(
        np.array_equal(rows, wanted) for wanted in (own, own[:-count])
    ):
        raise place.error(
            "with interdiction the follower must have every column and row of the model: by name, "
            f"or by number from LC {count} and LR 1 on"
        )
    return own


def _maximizes(aux: Auxiliary) -> bool:
    if not aux.values["OS"]:
        if not aux.by_name:  # where OS comes last as a rule
            aux.end.warn("there is no OS, so the follower minimises, as in MibS; is the file cut?")
        return False
    text, place = aux.the("OS")
    if text.upper() not in SENSES and abs(place.number(text)) != 1:
        raise place.error(f"the sense is 1 to minimise or -1 to maximise, not {text}")
    return SENSES[text.upper()] if text.upper() in SENSES else place.number(text) < 0


def _positions(aux: Auxiliary, keyword: str, kind: str, names: list[str]) -> np.ndarray:
    words, known, found = aux.values[keyword], Names(kind, names), dict[int, None]()
    # Names may be numbers too. Beside other names, that is what they are.
    by_name = aux.by_name or (
        all(known.matches(word.text) for word in words)
        and not all(word.text.isdecimal() for word in words)
    )
    for text, place in words:
        i = int(text) if text.isdecimal() and not by_name else known.find(text, place)
        if i >= len(names):
            raise place.error(f"there is no {kind} {i}: the model has {len(names)}, from 0")
        if i in found:
            raise place.error(f"the {kind} {text} is listed twice")
        found[i] = None
    return np.array(list(found), int)
