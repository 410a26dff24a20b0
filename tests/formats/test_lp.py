"""Models in CPLEX's LP format."""

import highspy
import numpy as np
import pytest

from bleaq_jax.formats.lp import read_lp_model
from bleaq_jax.formats.mps import read_mps_model

LP = """Maximize
 gain: 2 U - 5 V + 7
Subject To
 A: U + 3 V <= 8
 B: - U + V >= -1
Bounds
 -2 <= U <= 4
General
 V
End
"""
EXPECTED = [2, -5], 7, True, [[1, 3], [-1, 1]], [-np.inf, -1], [8, np.inf], [-2, 0], [4, np.inf]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "model.lp").write_text(text, "utf-8")
        return read_lp_model(tmp_path / "model.lp")

    return read


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", " "),
        ("\n", " \\ <= 3\n"),
        ("\n", "\n/* a\nremark */"),
        ("- 5 V + 7", "- V + 3 - 4 * V + 4 + [ ] / 2"),
        ("U + 3 V <=", "2V+U\n+ 1e0\nV =<"),
        ("B:", ""),
        ("A:", "HiGHS_R1:"),
        ("-2 <= U <= 4", "U free\n 4 >= U\n U >= -2\n V <= +inf"),
        ("General", "semi-continuous\nIntegers"),
        *(("U", name) for name in ("u[1,-2]", "u(a,b)", "inflow", "e1", "bin", "max", "ü")),
    ],
)
def test_spellings_of_one_model(read, old, new):
    model = read(LP.replace(old, new))
    np.testing.assert_equal(tuple(model[:9]), (*EXPECTED, [False, True]))


def test_a_row_without_a_name_takes_no_other_rows(read):
    for first, second in ("HiGHS_R1:", ""), ("", "HiGHS_R0:"):
        rows = read(LP.replace("A:", first).replace("B:", second)).rows
        assert rows == [first[:-1], second[:-1]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", "9: the file ends here without End"),
        ("End\n", "End\nBinary U", "11: 'Binary' comes after End"),
        ("Maximize\n gain", "max", "1: expected a section"),
        ("<= 8", "<= 8 V", "4: expected the end of the row"),
        ("<= 8", "<= 8,5", "4: expected the end of the row"),
        ("U + 3 V", "U 3 V", "4: expected a sign"),
        ("U + 3 V", "3 (U + V)", "4: .* parentheses"),
        ("- U", "−U", "5: expected a sign, .* not '−'"),
        ("+ 7", "+ [ U ^ 2 ] / 2", "2: .* must be linear"),
        ("+ 7", "+ inf", "2: expected the name of a variable, not 'inf'"),
        ("<= 8", "= 1 -> V <= 2", "4: .* must be linear"),
        ("<= 8", "= inf", "4: no point can meet"),
        ("General", "Semis", "8: the section Semis is not supported"),
        ("Bounds", "Lazy Constraints", "6: the section Lazy Constraints is not supported"),
        ("-2 <= U <= 4", "U <= -2", "7: the bounds of U run from 0 to -2"),
        ("U <= 4", "U >= 4", "7: the two signs"),
        ("V", "bin", "9: 'bin' may be a keyword"),
        ("Bounds", " U >= 0\n" * 9000, "8002: .* over 8,000"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_the_line(read, old, new, message):
    with pytest.raises(ValueError, match=rf"model\.lp:{message}"):
        read(LP.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message", "most"),
    [
        ("General\n V", "Binary\n v", "9: 'v' is in neither", [4, np.inf, 1]),
        ("General\n V", "Binary\n U", "9: 'U' is binary", [1, np.inf]),
        ("3 V", "V/3", "4: 'V/3' is read as a name", [4, np.inf, np.inf]),
    ],
)
def test_a_likely_slip_is_warned_of(read, old, new, message, most):
    with pytest.warns(UserWarning, match=message):
        assert read(LP.replace(old, new)).most.tolist() == most


@pytest.mark.parametrize("seed", range(10))
def test_what_highs_writes_is_read_back(tmp_path, seed):
    random, highs = np.random.default_rng(seed), highspy.Highs()
    spans = np.array([(0, np.inf), (-np.inf, -2), (2, 2), (1, np.inf), (-3, 4), (-np.inf, np.inf)])
    box, sides = random.choice(spans, 5), random.choice(spans[:4], 3)
    cost, matrix = random.integers(1, 9, 5), random.integers(-2, 3, (3, 5)) / 4
    whole = random.random(5) < 0.5
    highs.setOptionValue("output_flag", False)
    for j in range(5):
        highs.addCol(cost[j], *box[j], 0, [], [])
        highs.changeColIntegrality(j, highspy.HighsVarType(int(whole[j])))
    for row, limits in zip(matrix, sides, strict=True):
        highs.addRow(*limits, 5, np.arange(5), row)
    for name, reader in ("a.lp", read_lp_model), ("a.mps", read_mps_model):
        highs.writeModel(str(tmp_path / name))
        expected = cost, 0, False, matrix, *sides.T, *box.T, whole
        for found, wanted in zip(reader(tmp_path / name), expected, strict=False):
            np.testing.assert_array_equal(found, wanted)
