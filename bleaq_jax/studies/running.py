"""Run what a study's folder does not hold yet."""

import math
import sys
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import plot, storage, suites
from bleaq_jax.budget import Budget, require_number
from bleaq_jax.formats.instance import is_instance
from bleaq_jax.functions.identity import describe, digest, fingerprint, flat, probe
from bleaq_jax.functions.reading import read
from bleaq_jax.leader.books import Limits, limits_of
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.many import Timed, timed_runs
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, Status, tidy
from bleaq_jax.runtime import environment
from bleaq_jax.runtime.progress import progress_bar
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.runtime.spreading import Order, Runner, spread
from bleaq_jax.settings import unguarded
from bleaq_jax.solve import require_method
from bleaq_jax.studies import rows as runs_file
from bleaq_jax.studies import settings as settings_file
from bleaq_jax.studies import tables
from bleaq_jax.studies.catalogue import METHODS, load, one_line
from bleaq_jax.studies.rows import Row
from bleaq_jax.suites import Case
from bleaq_jax.suites.case import checked_integer
from bleaq_jax.workers.pools import Workers, require_workers

RUNS, SETTINGS = "runs.csv", "settings.json"


class Study(NamedTuple):
    """Everything in a study's folder, from earlier calls too."""

    folder: Path
    rows: list[Row]
    summary: str  # Markdown

    def to_pandas(self) -> Any:
        """The rows as a `DataFrame`."""
        import pandas

        return pandas.DataFrame(self.rows, columns=Row._fields)

    def __repr__(self) -> str:
        return self.summary

    def _repr_markdown_(self) -> str:
        return self.summary


class _Subject(NamedTuple):
    """One problem at one size."""

    name: str
    n: int | None
    m: int | None
    problem: Problem | Exception  # or why there is none
    optimum: float = math.nan
    identity: Any = None


class _Cell(NamedTuple):
    """The runs that are missing of one subject and one method."""

    subject: _Subject
    name: str  # of the method
    method: Method
    seeds: list[int]

    @property
    def label(self) -> str:
        return f"{settings_file.label_of(*self.subject[:3])}, {self.name}"


Ended = Generator[tuple[_Cell, Timed], None, None]


@unguarded
def study(
    problems: Any,
    *,
    out: storage.PathLike,
    dims: int | Iterable[int] = 5,
    seeds: int | Iterable[int] = 31,
    methods: Any = "default",
    budget: Budget | None = None,
    progress: bool = True,
    workers: Workers = None,
) -> Study:
    """Solve every problem at every size with every method and seed, and write tables and plots.

    Each run is kept as soon as it ends. A second call does only the runs that are missing, so it
    finishes a study that was killed, or extends one. An exception in a problem becomes rows with
    the status "error", which the next call tries again.

    Args:
        problems: Names such as "smd1" or "file.py:name", or `suites.Case`s; or a dictionary from
            your own labels to those or to `Problem`s.
        out: The folder.
        dims: Each `n` is one size, n+n, of the SMD problems given by name.
        seeds: A count, for the seeds from 0, or a sequence of integers.
        methods: Names ("default", "derivative-free", "paper", "nested") or methods; or a
            dictionary from your own labels to those.
        budget: Of each run, in generations or evaluations.
        progress: Show a bar.
        workers: A number of local processes, or a `concurrent.futures.Executor`, to share the runs
            in place of the devices. Only this process writes to the folder.
    """
    if getattr(budget, "seconds", None) is not None:
        raise ValueError(
            "a study cannot repeat a budget in seconds; give generations or evaluations"
        )
    require_workers(workers)
    folder, limits = storage.as_path(out, "out"), limits_of(budget)
    seeds, methods = _seeds(seeds), _methods(methods)
    subjects = _subjects(problems, dims)
    settings = {
        "precision": jnp.result_type(float).name,
        "generations": int(limits.generations),
        "evaluations": budget and budget.evaluations and int(budget.evaluations),
        "seeds": seeds,
        "methods": {name: describe(method) for name, method in methods.items()},
        "environments": [settings_file.environment()],
        "problems": {settings_file.label_of(*s[:3]): s.identity for s in subjects if s.identity},
    }
    cells = [(subject, name) for subject in subjects for name in methods]
    wanted = {(*subject[:3], name, seed) for subject, name in cells for seed in seeds}
    with _locked(folder):
        rows, remarks = _reopen(folder, settings, wanted)
        replaced = remarks.cells.keys() - {row[:5] for row in rows}
        kept = {row[:5] for row in rows} & wanted
        missing = [
            _Cell(subject, name, methods[name], left)
            for subject, name in cells
            if (left := [seed for seed in seeds if (*subject[:3], name, seed) not in kept])
        ]
        due = {id(cell): len(cell.seeds) for cell in missing}
        with progress_bar(progress, "Study", "runs", len(wanted), len(kept)) as bar:
            here = workers is None
            ended = _in_turn(missing, limits, bar) if here else _spread(missing, limits, workers)
            with closing(ended):
                for cell, run in ended:
                    rows.append(_row(cell.subject, cell.name, run))
                    runs_file.append(folder / RUNS, rows[-1], remarks)
                    if bar is not None:
                        bar.set_description_str(f"Solving {cell.label}", refresh=False)
                        bar.update()
                    due[id(cell)] -= 1
                    if not due[id(cell)]:
                        _write_tables(folder, rows)
        if replaced:
            runs_file.write(folder / RUNS, *runs_file.read_all(folder / RUNS))  # each run once
        summary = _write_tables(folder, rows)
        _write_plots(folder, rows)
    return Study(folder, rows, summary)


def _reopen(
    folder: Path, settings: dict[str, Any], wanted: set[tuple]
) -> tuple[list[Row], runs_file.Remarks]:
    """The rows to keep. Nothing is written until the folder is known to hold this study."""
    rows, remarks = runs_file.read_all(folder / RUNS)
    if (folder / SETTINGS).exists():
        old = settings_file.read(folder / SETTINGS)
        settings = settings_file.merged(old, settings, rows, folder)
    elif (folder / RUNS).exists():
        raise ValueError(f"{folder} has a {RUNS} but no {SETTINGS}; use another folder")
    # Errors are tried again. A problem that did not load had no size.
    again = wanted | {(problem, None, None, *rest) for problem, _, _, *rest in wanted}
    stale = {row[:5] for row in rows if row.failed} & again
    settings_file.write(folder / SETTINGS, settings)
    # An error with a remark stays in the file until a new row has taken the remark over.
    dropped = stale - remarks.cells.keys()
    runs_file.write(folder / RUNS, [row for row in rows if row[:5] not in dropped], remarks)
    return [row for row in rows if row[:5] not in stale], remarks


def _in_turn(cells: list[_Cell], limits: Limits, bar: Any) -> Ended:
    for cell in cells:
        if bar is not None:
            bar.set_description_str(f"Compiling {cell.label}")
        yield from ((cell, run) for run in _runs(cell.subject, cell.method, cell.seeds, limits))


def _spread(cells: list[_Cell], limits: Limits, workers: Any) -> Ended:
    """The runs of all cells share the workers, so that none idles while a cell ends."""
    places, runs = [], []
    for cell in cells:
        if isinstance(problem := cell.subject.problem, Exception):
            yield from ((cell, Timed(seed, problem, math.nan)) for seed in cell.seeds)
            continue
        runner = Runner(cell.method, problem)
        places += [(cell, seed) for seed in cell.seeds]
        runs += [(runner, Order(words_of(seed), None, limits)) for seed in cell.seeds]
    with closing(spread(workers, runs)) as ended:
        for number, outcome, seconds in ended:
            cell, seed = places[number]
            yield (
                cell,
                Timed(seed, tidy(outcome) if isinstance(outcome, Result) else outcome, seconds),
            )


def _runs(subject: _Subject, method: Method, seeds: list[int], limits: Limits) -> Iterator[Timed]:
    """An outcome for every seed, whatever the problem raises."""
    left, failure = dict.fromkeys(seeds), subject.problem
    if isinstance(subject.problem, Problem):
        try:
            for run in timed_runs(subject.problem, method, seeds, limits):
                del left[run.seed]
                yield run
        except Exception as error:
            failure = error
    if isinstance(failure, Exception):
        yield from (Timed(seed, failure, math.nan) for seed in left)


def _row(subject: _Subject, method: str, run: Timed) -> Row:
    row, result = Row(*subject[:3], method, run.seed, optimum=subject.optimum), run.outcome
    if not isinstance(result, Result):
        return row._replace(message=one_line(result, subject.name))
    shared = "success verified upper_value lower_value follower_gap violation generations"
    counts = result.evaluations
    return row._replace(
        **{name: getattr(result, name) for name in shared.split()},
        status=Status(result.status).name.lower(),
        error=abs(result.upper_value - subject.optimum),
        evaluations=sum(counts[:4]),
        upper_evaluations=counts.upper,
        lower_evaluations=counts.lower,
        upper_derivatives=counts.upper_derivative,
        lower_derivatives=counts.lower_derivative,
        lower_calls=counts.lower_calls,
        seconds=round(run.seconds, 6),
        message=f"{result.failures} calls failed; the first: {result.first_error}"
        * bool(result.failures),
    )


def _write_tables(folder: Path, rows: list[Row]) -> str:
    texts = {"summary.md": tables.markdown(rows), "summary.tex": tables.latex(rows)}
    for name, text in texts.items():
        with storage.replacing(folder / name) as file:
            file.write(text.encode())
    return texts["summary.md"]


def _write_plots(folder: Path, rows: list[Row]) -> None:
    try:
        for cost in ("evaluations", "seconds") if not all(row.failed for row in rows) else ():
            plot.save_scaling(folder / f"scaling-{cost}.png", rows, cost)
    except ImportError as error:
        warnings.warn(f"the scaling plots were skipped: {error}", stacklevel=4)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second process out of the folder. The system lifts the lock after a kill."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(f"another study is running in {folder}") from None
            except OSError:  # some cluster file systems have no locks
                pass
        yield


def _subjects(problems: Any, dims: Any) -> list[_Subject]:
    sizes = [checked_integer(n, "each of dims", 1) for n in _listed(dims, "dims")]
    subjects: dict[tuple, _Subject] = {}
    for name, source in _labelled(problems, "problems", _problem_label):
        if not isinstance(source, str | Case | Problem):
            raise TypeError(f"a problem must be a name, a Case or a Problem, not {source!r}")
        built_in = isinstance(source, str) and ":" not in source and not is_instance(source)
        if built_in and str(source).lower() not in suites.NAMES:
            load(str(source))  # raises: a misspelt name is a mistake, not a failing problem
        for n in sizes if built_in and str(source).lower().startswith("smd") else [None]:
            subject = _subject(name, source, n)
            if subjects.setdefault(subject[:3], subject).identity != subject.identity:
                raise ValueError(f"two problems are called {name}; label them in a dictionary")
    return list(subjects.values())


def _subject(name: str, source: Any, n: int | None) -> _Subject:
    size = n, n
    try:
        found = load(source, (n, n) if n else None) if isinstance(source, str) else source
        problem = found.problem if isinstance(found, Case) else found
        size = flat(problem.upper.bounds[0]).size, flat(problem.lower.bounds[0]).size
        model = read(problem, derivatives=False)
        identity = {
            "data": digest(problem),
            "probes": [None if values is None else values.tolist() for values in probe(model)],
            "fingerprint": [environment.maker(), fingerprint(model)],
        }
    except Exception as error:  # a user's model can raise anything
        return _Subject(name, *size, error)
    optimum = float(found.upper_value) if isinstance(found, Case) else math.nan
    return _Subject(name, *size, problem, optimum, identity)


def _methods(methods: Any) -> dict[str, Method]:
    found = {}
    for name, method in _labelled(methods, "methods", _method_label):
        if isinstance(method, str) and method not in METHODS:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        found[name] = METHODS[method]() if isinstance(method, str) else method
        require_method(found[name])
    return found


def _problem_label(source: Any) -> str:
    if isinstance(source, str):
        return source if ":" in source else source.lower()
    if isinstance(source, Problem):
        raise TypeError('a Problem has no name; give it one, as in problems={"market": problem}')
    return getattr(source, "name", "problem")


def _method_label(method: Any) -> str:
    if isinstance(method, str):
        return method
    return next((name for name, make in METHODS.items() if make() == method), describe(method))


def _labelled(given: Any, what: str, label: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping) and given:
        return [(" ".join(str(name).split()), item) for name, item in given.items()]
    return [(label(item), item) for item in _listed(given, what)]


def _seeds(seeds: Any) -> list[int]:
    if not np.iterable(seeds):
        require_number("seeds", seeds)
        return list(range(int(seeds)))
    listed = _listed(np.asarray(seeds) if isinstance(seeds, jax.Array) else seeds, "seeds")
    return list(dict.fromkeys(checked_integer(seed, "each of seeds", 0) for seed in listed))


def _listed(given: Any, what: str) -> list[Any]:
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not items:
        raise ValueError(f"{what} is empty")
    return items
