import json
import math
import shutil
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
from stand_in import Sampler, Simulator, bowl, follower

import bleaq_jax as bq
from bleaq_jax.studies import rows, running, tables
from bleaq_jax.studies.rows import Row

BOWL, METHOD, SIMULATOR = bowl(), Sampler(), Simulator()
write_plots = running._write_plots


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_write_plots", lambda *_: None)  # slow, and tested once
    SIMULATOR.calls, SIMULATOR.hook = [], None
    usual = {"problems": {"bowl": BOWL}, "methods": {"sampler": METHOD}, "seeds": 3}
    return lambda **options: bq.study(**usual | {"out": tmp_path, "progress": False} | options)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_a_study_writes_a_row_for_each_run_with_tables_settings_and_plots(tmp_path):
    done = bq.study(["SMD1"], dims=[2], seeds=[4, 7], out=tmp_path, progress=False)
    table, alone = (
        pd.read_csv(tmp_path / "runs.csv"),
        bq.solve(bq.suites.smd(1, 2, 2).problem, seed=7),
    )
    assert table.iloc[1, :7].tolist() == ["smd1", 2, 2, "default", 7, "converged", True]
    assert table.evaluations[1] == sum(alone.evaluations[:4])
    assert done.rows[1].error == abs(alone.upper_value)
    assert rows.read(tmp_path / "runs.csv") == done.rows
    settings = json.loads((tmp_path / "settings.json").read_text())
    assert settings["methods"] == {"default": "BLEAQ()"}
    assert settings["environments"][0]["jax"] == jax.__version__
    files = contents(tmp_path)
    assert files["summary.md"].decode() == done.summary
    assert rb"smd1 & 2+2 & default & 2 & 100\%" in files["summary.tex"]
    assert files["scaling-seconds.png"] != files["scaling-evaluations.png"]


def test_after_a_kill_at_any_byte_whole_rows_are_kept_and_the_rest_are_run(study, tmp_path):
    whole, data = study().rows, (tmp_path / "runs.csv").read_bytes()
    ends = [i + 1 for i, byte in enumerate(data) if byte == ord("\n")]
    for size in (0, 9, *ends, *(end - 1 for end in ends), ends[1] + 20):
        (tmp_path / "runs.csv").write_bytes(data[:size])
        again = study().rows
        assert [(r.seed, r.upper_value) for r in again] == [(r.seed, r.upper_value) for r in whole]
        assert (
            (tmp_path / "runs.csv").read_bytes().startswith(data[: data.rfind(b"\n", 0, size) + 1])
        )
        assert len(pd.read_csv(tmp_path / "runs.csv")) == 3


def test_a_row_is_on_disk_before_the_next_run_and_is_not_run_again(study, tmp_path):
    def interrupt(_):
        if len(rows.read(tmp_path / "runs.csv")) == 2:
            raise KeyboardInterrupt

    SIMULATOR.hook = interrupt
    with pytest.raises(KeyboardInterrupt):
        study(problems={"box": SIMULATOR.problem})
    SIMULATOR.calls, SIMULATOR.hook = [], None
    done = study(problems={"box": SIMULATOR.problem})
    assert [row.seed for row in done.rows] == [0, 1, 2]
    assert len(SIMULATOR.calls) == done.rows[2].upper_evaluations


def test_more_seeds_sizes_and_problems_extend_a_study(study):
    first = study(problems=["smd1"], dims=2, seeds=1).rows
    second = study(problems={"smd1": "smd1", "bowl": BOWL}, dims=[2, 3], seeds=2).rows
    assert second[0].seconds == first[0].seconds
    cells = [("smd1", 2), ("smd1", 3), ("bowl", 2)]
    assert [(r.problem, r.n, r.seed) for r in second] == [(*c, s) for c in cells for s in (0, 1)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": bq.Budget(evaluations=99)}, "evaluations is None there and 99 here"),
        ({"methods": {"sampler": Sampler(3)}}, r"'sampler' is Sampler\(\) there"),
        ({"problems": {"bowl": bowl(0.6)}}, r"problem bowl 2\+1"),
        ({"problems": {"bowl": bowl(lower=lambda *x: 2 * follower(*x))}}, r"problem bowl 2\+1"),
    ],
)
def test_conflicting_settings_are_refused_by_name(study, tmp_path, change, message):
    study()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        study(**change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("settings.json", lambda text: text[:50], "truncated"),
        ("settings.json", lambda text: text.replace('"version": 1', '"version": 9'), "newer"),
        ("runs.csv", lambda text: text.replace("sampler,1,", ""), "damaged at line 3"),
        ("runs.csv", lambda _: "name,age\n", "columns of a study"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(study, tmp_path, name, spoil, message):
    study()
    (tmp_path / name).write_text(spoil((tmp_path / name).read_text()))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        study()
    assert contents(tmp_path) == before


def continental(text):
    return text.replace(",", ";").replace(".", ",").replace("True", "WAHR")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: continental(text).encode("cp1252"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\n,,\n\n").encode("utf-8-sig"),
        lambda text: (text + text).encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("'=", "=").encode(),
    ],
    ids=[
        "semicolons",
        "UTF-16",
        "returns",
        "blanks",
        "pasted twice",
        "no last newline",
        "no apostrophe",
    ],
)
def test_after_a_spreadsheet_every_run_is_kept_once_and_none_is_run_again(study, tmp_path, saved):
    problems, file = {"=1+1": SIMULATOR.problem}, tmp_path / "runs.csv"
    first, text = study(problems=problems), file.read_text()
    assert "\n'=1+1," in text
    file.write_bytes(saved(text))
    SIMULATOR.calls.clear()
    again = study(problems=problems)
    assert (file.read_text(), again.summary, SIMULATOR.calls) == (text, first.summary, [])
    assert again.to_pandas().problem.tolist() == ["=1+1"] * 3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda text: text + text.split("\n")[1].replace("True", "False") + "\n",
            "two different rows",
        ),
        (lambda text: continental(text).replace(",", ".", 1), "both a decimal point"),
        (lambda text: text.replace("\n", ",note\n").replace(",note", ",", 1), "without a name"),
        (lambda text: text.replace("bowl", "2"), "changed a name"),
    ],
)
def test_what_a_spreadsheet_made_ambiguous_is_named_and_left_alone(study, tmp_path, edit, message):
    study()
    (tmp_path / "runs.csv").write_text(edit((tmp_path / "runs.csv").read_text()))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        study()
    assert contents(tmp_path) == before


def test_a_column_of_remarks_is_kept_as_the_study_grows(study, tmp_path):
    file, problems = tmp_path / "runs.csv", {"box": SIMULATOR.problem}
    SIMULATOR.hook = lambda _: 1 / (len(SIMULATOR.calls) - 1)
    assert study(problems=problems).rows[0].failed
    table = pd.read_csv(file, dtype=str)
    table.insert(2, "My note", ["ask why", "", 'odd, "very"'])
    table.to_csv(file, index=False)
    for seeds in (4, 5):
        assert not any(row.failed for row in study(problems=problems, seeds=seeds).rows)
        notes = pd.read_csv(file, keep_default_na=False).sort_values("seed")["My note"]
        assert notes.tolist() == ["ask why", "", 'odd, "very"'] + [""] * (seeds - 3)


def test_names_stay_text_in_markdown_and_latex():
    runs = [Row("[*a*]<b>", 1, 1, "_m_", 0, "converged")]
    assert r"| \[\*a\*\]\<b\> | 1+1  | \_m\_ " in tables.markdown(runs)
    assert r"{[}{*}a{*}]\textless{}b\textgreater{} & 1+1 & \_m\_" in tables.latex(runs)


def test_failing_problems_do_not_end_a_study_and_are_tried_again(study):
    SIMULATOR.hook = lambda _: 1 / (len(SIMULATOR.calls) - 1)
    problems = {"file": "missing.py:problem", "typo": bowl(upper=lambda xu: 0)}
    done = study(problems=problems | {"box": SIMULATOR.problem}, seeds=2)
    assert [row.failed for row in done.rows] == [True] * 5 + [False]
    for cause in ("no file missing.py", "must take the arguments", "ZeroDivisionError"):
        assert cause in done.summary
    mended = study(problems={"file": BOWL, "typo": BOWL, "box": SIMULATOR.problem}, seeds=2)
    assert [row.success for row in mended.rows] == [True] * 6


def test_two_studies_cannot_share_a_folder(study, tmp_path):
    with running._locked(tmp_path), pytest.raises(ValueError, match="another study is running"):
        study()


def test_without_matplotlib_the_plots_are_skipped_with_a_hint(study, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_write_plots", write_plots)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(UserWarning, match=r"skipped.*pip install matplotlib"):
        study()
    assert (tmp_path / "summary.tex").exists()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"problems": []}, "problems is empty"),
        ({"problems": [BOWL]}, "a Problem has no name"),
        ({"problems": [3]}, "a name, a Case or a Problem"),
        ({"methods": ["best"]}, "unknown method 'best'"),
        ({"methods": [bq.BLEAQ]}, "not the class"),
        ({"workers": "all"}, "workers must be a number of processes or"),
        ({"budget": bq.Budget(seconds=1)}, "cannot repeat a budget in seconds"),
        ({"dims": [2.5]}, "dims must be an integer"),
        ({"seeds": [0.5]}, "seeds must be an integer"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(study, tmp_path, wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**wrong)
    assert not contents(tmp_path)


def test_the_summary_gives_quartiles_and_counts_errors_as_failures():
    runs = [
        Row("a_b|c", 5, 5, "default", k, "converged", k > 1, True, optimum=0, error=k * 1e-9)
        for k in range(1, 6)
    ]
    runs = [row._replace(evaluations=1000 * row.seed, seconds=row.seed / 4) for row in runs]
    runs.append(Row("a_b|c", 5, 5, "default", 6, message="boom"))
    spreads = ["3.0e-09 (2.0e-09, 4.0e-09)", "3,000 (2,000, 4,000)", "0.750 (0.500, 1.00)"]
    shares = ["67%", "83%", "0%"]
    assert tables.summarise(runs)[1] == ["a_b|c", "5+5", "default", "6", *shares, *spreads]
    assert r"| a_b\|c " in tables.markdown(runs)
    line = r"a\_b\textbar{}c & 5+5 & default & 6 & 67\% & 83\% & 0\% & $3.0 \cdot 10^{-9}$"
    assert line in tables.latex(runs)


def test_the_stored_study_still_extends(study, tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "study-1", tmp_path, dirs_exist_ok=True
    )
    stored = rows.read(tmp_path / "runs.csv")
    done = study(problems="smd1", dims=2, methods=bq.BLEAQ())
    assert done.rows[:2] == stored
    assert [(row.seed, row.success) for row in done.rows] == [(0, True), (1, True), (2, True)]


def test_the_summary_tells_a_claim_of_success_from_a_known_optimum_that_was_reached():
    def run(problem, error, verified=True, success=True, optimum=-999.0):
        fields = {"verified": verified, "success": success, "optimum": optimum, "error": error}
        return Row(problem, 1, 1, "default", 0, "converged", **fields)

    runs = [
        run("known", 0.09),
        run("known", 0.11),
        run("known", 0.0, success=False),
        run("known", 0.0, verified=False, success=False),
        Row("known", 1, 1, "default", 4, optimum=-999.0),
        run("unknown", math.nan, optimum=math.nan),
        *[run("seldom wrong", float(seed == 0)) for seed in range(300)],
    ]
    assert [line[4:7] for line in tables.summarise(runs)] == [
        ["Success", "Reached", "Wrong"],
        ["40%", "40%", "20%"],
        ["100%", "-", "-"],
        ["100%", "99%", "1%"],
    ]
    assert "Reached" not in tables.markdown(runs[5:6])


def test_a_study_of_format_1_gets_the_share_that_reached_the_optimum():
    stored = rows.read(Path(__file__).parents[1] / "fixtures" / "study-1" / "runs.csv")
    assert tables.summarise(stored)[1][3:7] == ["2", "100%", "100%", "0%"]
