"""MPS + AUX files. The model is Moore and Bard's example, with F = -22 at (2, 2)."""

import bz2
import gzip
import json
import lzma
import re

import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.cli import main

MPS = """NAME          example
ROWS
 N  COST
 L  A
 L  B
 L  C
 G  D
COLUMNS
    MARK      'MARKER'   'INTORG'
    Y         COST   -10   A    20
    Y         B        2   C    -1
    Y         D       10
    X         COST    -1   A   -25
    X         B        1   C     2
    X         D        2
    MARK      'MARKER'   'INTEND'
RHS
    RHS       A       30   B    10
    RHS       C       15   D    15
BOUNDS
 PL BND       Y
 PL BND       X
ENDATA
"""
BY_INDEX = "N 1\nM 4\nLC 0\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
BY_NAME = (
    "@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\nY 1\n@VARSEND\n"
    "@CONSTRSBEGIN\nA\nB\nC\nD\n@CONSTRSEND\n@NAME\nan example\n@MPS\nmodel.mps\n"
)
KNAPSACK = """NAME
ROWS
 N  GAIN
 L  ROOM
COLUMNS
    P  GAIN  -4  ROOM  4
    Q  GAIN  -3  ROOM  3
    R  GAIN  -3  ROOM  2
RHS
    ROOM  4
BOUNDS
 BV BND P 1.
 BV BND Q
 BV R
ENDATA
"""
BARRED = "N 3 M 4 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LO -4 LO -3 LO -3 OS 1 IC 2 IC 1 IC 1 IB 2"


@pytest.fixture
def write(tmp_path):
    def write(mps=MPS, aux=BY_INDEX, saved=str.encode):
        (tmp_path / "model.aux").write_bytes(saved(aux))
        (tmp_path / "model.mps").write_bytes(saved(mps))
        return tmp_path / "model.mps"

    return write


def assert_is_the_example(problem):
    x, y, (upper, lower) = np.array([3.0]), np.array([7.0]), (problem.upper, problem.lower)
    assert upper.objective(x, y) * (-1 if upper.maximize else 1) == -73
    assert lower.objective(x, y) * (-1 if lower.maximize else 1) == 7
    assert lower.ineq(x, y).tolist() == [35, 7, -16, -61]
    assert (upper.ineq, upper.eq, lower.eq) == (None, None, None)
    assert np.ravel([upper.bounds, lower.bounds]).tolist() == [0, np.inf, 0, np.inf]
    assert upper.integer == lower.integer == (True,)


@pytest.mark.parametrize(
    "aux",
    [
        BY_INDEX,
        BY_NAME,
        BY_INDEX.replace("LO 1\nOS 1", "LO -1\nOS -1"),
        "N 1 M 4 LC Y LR A LR B LR C LR D LO 1 OS 1",
        BY_NAME.replace("CONSTRS", "CONSTR").replace("Y 1", "Y -1") + "@OBJESENSE\nMAX",
        "N 1\nM 4\n@VARSBEGIN\nY 1\n@CONSTSBEGIN\nD\nC\nB\nA\nOS 1",
        BY_NAME.lower(),
        BY_NAME.replace("an example\n", ""),
        BY_NAME.replace("an example", "case N 10 @ home"),
        "@NAME\n" + BY_INDEX + "@MPS",
        BY_NAME.replace("Y 1", "Y -1").replace("an example", "OS -1"),
        BY_NAME.replace("Y 1", "Y -1").replace("an example", "an example OS -1"),
    ],
)
def test_every_dialect_gives_the_same_problem(write, aux):
    assert_is_the_example(bq.read_mps(write(aux=aux)))


@pytest.mark.parametrize("aux", [BY_INDEX, BY_NAME])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("* é\n\n" + text.replace("\n", " \n\n")).encode("latin-1"),
        lambda text: re.sub(" +", "\t", text).lower().strip().encode(),
        lambda text: re.sub("(?m)^ +", "", text).encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode("utf-16-be")),
        lambda text: text.encode() + bytes(100),
    ],
)
def test_files_as_people_save_them(write, aux, saved):
    assert_is_the_example(bq.read_mps(write(aux=aux, saved=saved)))


def test_the_other_file_is_found_or_given(write):
    path = write(aux=BY_NAME)
    assert_is_the_example(bq.read_mps(path.with_suffix(".aux")))
    other = path.with_suffix(".aux").rename(path.with_name("other.txt"))
    assert_is_the_example(bq.read_mps(path, other))
    with pytest.raises(FileNotFoundError, match=r"needs model\.aux or model\.txt"):
        bq.read_mps(path)
    assert_is_the_example(bq.read_mps(path.rename(path.with_name("other.mps.gz"))))


def test_a_model_in_lp_format(write):
    rows = "A: 20 Y - 25 X <= 30\nB: 2 Y + X <= 10\nC: - Y + 2 X <= 15\nD: 10 Y + 2 X >= 15"
    path = write(f"Maximize\n10 Y + X\nSubject To\n{rows}\nGeneral\nY X\nEnd", BY_NAME)
    assert_is_the_example(bq.read_mps(path.rename(path.with_suffix(".lp"))))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B: X + Y + 2 <= 5", "lp:6: the constant 2 must be on the right side"),
        ("B: 1e+1 - X\n+ Y >= 5", r"lp:6: the constant 1e\+1 must"),
        ("A: X + Y <= 5", "lp has 2 rows named 'A'"),
    ],
)
def test_lp_rows_that_would_be_read_as_others_are_refused(write, row, message):
    text = (
        "Min\nX + Y + 7\n\nSubject To\nA: 2 Y-1e-1X >= - 3 \\ 1 + 2\n{}\nBounds\n1 <= X <= 4\nEnd"
    )
    path = write(aux="N 1 M 1 LC Y LR A LO 1 OS 1").with_suffix(".lp")
    path.write_text(text.format("- X + Y <= 5"))
    assert bq.read_mps(path).lower.ineq(np.array([10.0]), np.array([1.0])).tolist() == [-4]
    path.write_text(text.format(row))
    with pytest.raises(ValueError, match=message):
        bq.read_mps(path)


@pytest.mark.parametrize("name", ["#Z", "*Z"])
def test_a_name_may_begin_like_a_comment(write, name):
    mps = MPS.replace("RHS\n", f"    {name} COST 3\n  * a remark\n*Q COST 4\nRHS\n")
    assert bq.read_mps(write(mps)).upper.objective(np.array([0.0, 1]), np.zeros(1)) == 3


def test_senses_ranges_constants_and_bounds(write):
    mps = MPS.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace(" L  C", " N  IDLE\n E  C")
    mps = mps.replace("BOUNDS", " RHS COST -5 IDLE 9\nRANGES\n R B 4D0\nBOUNDS")
    mps = mps.replace("PL BND       X", "MI BND X\n UP BND X 7.5").replace(" PL BND       Y\n", "")
    problem = bq.read_mps(write(mps, "N 1 M 2 LC 0 LR 0 LR 3 LO 1 OS 1"))
    upper, x, y = problem.upper, np.array([3.0]), np.array([7.0])
    assert (upper.maximize, upper.objective(x, y)) == (True, -68)
    assert (upper.ineq(x, y).tolist(), upper.eq(x, y).tolist()) == ([7, -11], [-16])
    assert np.ravel([upper.bounds, problem.lower.bounds]).tolist() == [-np.inf, 7, 0, 1]


@pytest.mark.parametrize(
    ("mps", "aux", "message"),
    [
        (MPS[: MPS.index("BOUNDS")], BY_INDEX, "mps:19: the file ends here without ENDATA"),
        (MPS.replace("D       10", "E 10"), BY_INDEX, "mps:12: the model has no row named 'E'"),
        (MPS.replace("D       10", "B 10"), BY_INDEX, "mps:12: this is a second number"),
        (MPS.replace("30", "3,0"), BY_INDEX, "mps:18: '3,0' is not a number"),
        (MPS.replace("PL BND       X", "PL BND Z"), BY_INDEX, "mps:22: .* no column named 'Z'"),
        (MPS.replace("PL BND       X", "UI BND X -1"), BY_INDEX, "mps:22: .* from 0 to -1"),
        (MPS.replace("PL BND       X", "LO X 0\n UP X -1"), BY_INDEX, "mps:23: .* from 0 to -1"),
        (MPS.replace("PL BND       X", "LO X .2\n UP X .8"), BY_INDEX, "mps:23: .* no value"),
        (MPS.replace("PL BND       X", "LO BND X 1e30"), BY_INDEX, "mps:22: .* from inf to inf"),
        (MPS.replace("30", "-inf"), BY_INDEX, "mps:18: no point can meet"),
        (MPS.replace("BOUNDS", " OTHER A 1\n RHS COST 1\nBOUNDS"), "", "mps:21: .* set 'RHS' must"),
        (MPS.replace("ROWS", "OBJNAME A\nROWS"), BY_INDEX, "mps:2: OBJNAME must name a row of"),
        (MPS.replace("ROWS", "OBJSENSE MAX\n MIN\nROWS"), BY_INDEX, "mps:3: .* another value"),
        (MPS.replace("COLUMNS", "LAZYCONS\n L E\nCOLUMNS"), BY_INDEX, "mps:8: .* not 'LAZYCONS'"),
        (MPS.replace("    X   ", " my X "), BY_INDEX, "mps:13: .* spaces only in the columns"),
        (MPS + "NAME\nQUADOBJ\n X X 2\nENDATA", BY_INDEX, "mps:25: .* must be linear"),
        (MPS + "RANGES\n R A 2", BY_INDEX, "mps:24: the section RANGES comes after ENDATA"),
        (MPS.replace("ENDATA", "QUADOBJ"), BY_INDEX, "mps:23: .* must be linear"),
        (BY_INDEX, BY_INDEX, "mps:1: expected a section"),
        ("ROWS\n" + "".join(f" L R{i}\n" for i in range(9000)), "", "mps:8003: .* over 8,000"),
        (MPS, BY_INDEX.replace("M 4", "M 3"), "aux:2: .* 3 rows, but the file lists 4"),
        (MPS, BY_INDEX.replace("LR 3", "LR 4"), "aux:7: there is no row 4"),
        (MPS, BY_INDEX.replace("LR 3", "LR 2"), "aux:7: the row 2 is listed twice"),
        (MPS, BY_INDEX.removesuffix(" 1\n"), "aux:9: the file ends without a value for OS"),
        (MPS, BY_INDEX.replace("LO", "L0"), "aux:8: 'L0' is not a keyword"),
        (MPS, BY_NAME.replace("Y 1", "Z 1"), "aux:6: the model has no column named 'Z'"),
        (MPS, BY_NAME.replace("Y 1", "Y"), "aux:6: 'Y' has no cost"),
        (MPS, "", "aux:1: the file ends without the count"),
        (KNAPSACK, BARRED.replace("LC 3", "LC 0"), "aux:1: with interdiction the follower must"),
        (KNAPSACK, BARRED.replace("LR 4", "LR 0"), "aux:1: with interdiction the follower must"),
        (KNAPSACK, BARRED.removesuffix("IB 2"), "aux:1: the file ends without the budget"),
    ],
    ids=lambda text: text[-20:],
)
def test_an_error_names_the_file_and_line(write, mps, aux, message):
    with pytest.raises(ValueError, match=rf"model\.{message}"):
        bq.read_mps(write(mps, aux))


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_cut_archive(write, packer):
    with pytest.raises(ValueError, match="the compressed file is cut"):
        bq.read_mps(write(saved=lambda text: packer.compress(text.encode())[:-30]))


def test_another_archive_is_refused_by_name(write):
    with pytest.raises(ValueError, match="compressed by zip"):
        bq.read_mps(write(saved=lambda text: b"PK\3\4" + text.encode()))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("BOUNDS", " LATER COST 5 A 1\n B 2\nBOUNDS", "mps:20: .* first set of RHS"),
        ("BOUNDS", "RANGES\n R A 1e30\n LATER B 1\nBOUNDS", "mps:22: .* first set of RANGES"),
        ("ENDATA", " LO LATER X 3\n BV Y\nENDATA", "mps:23: .* first set of BOUNDS"),
        ("OS 1\n", "", "aux:8: there is no OS"),
    ],
)
def test_a_doubtful_file_is_read_as_by_mibs_with_a_warning(write, old, new, message):
    with pytest.warns(UserWarning, match=message):
        assert_is_the_example(bq.read_mps(write(MPS.replace(old, new), BY_INDEX.replace(old, new))))


@pytest.mark.parametrize(
    "mps",
    [
        MPS.replace("\n", " $ A 1\n"),
        MPS.replace("\n", " $remark\n"),
        MPS.replace("\n", "\n $ A 1\n"),
        re.sub(r" (A|X|RHS|BND)\b", r" $\1", MPS),
        MPS.replace("ROWS", "OBJNAME\n COST\nROWS\n N IDLE").replace("D        2", "D 2 IDLE 8"),
        MPS.replace("ROWS", "ROWS\n N IDLE").replace("RHS\n", "OBJNAME COST\nRHS\n IDLE 4\n"),
        "*SENSE:Maximize\n" + MPS.replace("-10", "10").replace("-1   A", "1 A"),
        "*SENSE:Maximize\n" + MPS.replace("ROWS", "OBJSENSE MIN\nROWS"),
        MPS + "Any words may follow.",
    ],
    ids=range(9),
)
def test_comments_and_headings(write, mps):
    assert_is_the_example(bq.read_mps(write(mps)))


def test_fixed_columns_allow_spaces_and_blank_names(write):
    def card(*fields):
        return " {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}".format(*fields, *[""] * 6)

    lines = [
        *("ROWS", card("N", "COST"), card("L", "ROW 1"), "COLUMNS"),
        *(card("", "X 1", "COST", 2), card("", "", "ROW 1", 3, "$ more")),
        *(card("", "Y 1", "COST", 5, "ROW 1", 7), "RHS", card("", "", "ROW 1", 11)),
        *("BOUNDS", card("UP", "MY SET", "Y 1", 13), "ENDATA"),
    ]
    problem = bq.read_mps(write("\n".join(lines), "N 1 M 1 LC Y1 LR ROW1 LO 1 OS 1"))
    x, y = np.array([1.0]), np.array([100.0])
    assert (problem.upper.objective(x, y), problem.lower.ineq(x, y).tolist()) == (502, [692])
    assert problem.lower.bounds[1].tolist() == [13]


@pytest.mark.parametrize(
    ("code_page", "first", "second"),
    [("cp1252", "ä", "ö"), ("cp850", "á", ""), ("cp1251", "ж", "ы"), ("shift_jis", "あ", "い")],
)
def test_names_in_a_code_page_stay_apart(write, code_page, first, second):
    mps = MPS.replace("RHS\n", f" Z{first} A 0\n Z{second} COST 5\nRHS\n")
    upper = bq.read_mps(write(mps, saved=lambda text: text.encode(code_page))).upper
    assert upper.objective(np.array([0.0, 1, 2]), np.zeros(1)) == 10


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ("UP BND X -2", [-np.inf, -2]),
        ("UP BND X -2\n LO BND X -5", [-5, -2]),
        ("UP BND X 5.9999999\n LO BND X 1.0000001", [1, 6]),
        ("UP BND X 5.999", [0, 5]),
        ("UP BND X 1e30\n LO BND X -1e20", [-np.inf, np.inf]),
    ],
)
def test_bounds_as_mibs_reads_them(write, lines, bounds):
    problem = bq.read_mps(write(MPS.replace("PL BND       X", lines)))
    assert np.ravel(problem.upper.bounds).tolist() == bounds


@pytest.mark.parametrize("unit", [2.0**-50, 2.0**70])
def test_costs_and_rows_in_any_unit(write, unit):
    mps = (
        f"ROWS\n N F\n L A\nCOLUMNS\n X F {unit} A {unit}\n Y A {unit}\nRHS\n A {4 * unit}\nENDATA"
    )
    problem, one = bq.read_mps(write(mps, "N 1 M 1 LC Y LR A LO 1 OS 1")), np.ones(1)
    assert problem.upper.objective(one, one) == unit
    assert problem.lower.ineq(one, one).tolist() == [-2 * unit]


def test_a_number_among_names_is_a_name(write):
    mps = re.sub(r" D\b", " 0", MPS)
    assert_is_the_example(bq.read_mps(write(mps, "N 1 M 4 LC Y LR A LR B LR C LR 0 LO 1 OS 1")))


@pytest.mark.parametrize("named", ["shared.mps", "shared.mps.gz", "shared", r"C:\old\shared.mps"])
def test_the_model_that_is_named_beats_the_namesake(write, named):
    path = write(KNAPSACK, BY_NAME.replace("model.mps", named))
    path.with_name("shared.mps.xz").write_bytes(lzma.compress(MPS.encode()))
    assert_is_the_example(bq.read_mps(path.with_suffix(".aux")))


def test_a_named_model_that_is_missing(write):
    path = write(aux=BY_NAME.replace("model.mps", "gone.mps"))
    with pytest.warns(UserWarning, match=r"no model gone\.mps, so model\.mps is read"):
        assert_is_the_example(bq.read_mps(path.with_suffix(".aux")))
    path.unlink()
    with pytest.raises(FileNotFoundError, match=r"aux:17: there is no model gone\.mps"):
        bq.read_mps(path.with_suffix(".aux"))


@pytest.mark.parametrize(
    "aux",
    [
        BARRED,
        "N 3 M 1 LC 3 LC 4 LC 5 LR 1" + BARRED.partition("LR 4")[2],
        "N 3 M 1 @VARSBEGIN R -3 P -4 Q -3 @CONSTRSBEGIN ROOM IC 2 IC 1 IC 1 IB 2",
    ],
)
def test_interdiction_bars_the_best_item(write, aux):
    result = bq.solve(bq.read_mps(write(KNAPSACK, aux)))
    assert (result.xu.tolist(), result.upper_value, result.lower_value) == ([1, 0, 0], 3, -3)


def test_the_command_prints_variables_by_name(write, capsys):
    assert main(["solve", str(write()), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["xu"], record["xl"], record["upper_value"]) == ({"X": 2}, {"Y": 2}, -22)
    assert main(["solve", str(write())]) == 0
    assert "leader's variables:\n  X  2\n" in capsys.readouterr().out
    assert main(["solve", str(write(aux="N"))]) == 2
    assert "model.aux:1: the file ends without a value" in capsys.readouterr().err
