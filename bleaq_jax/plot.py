"""Pictures of runs and problems. Each function draws on the axes it is given, and returns them.

matplotlib, the extra `[plot]`, is needed only here.
"""

import importlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bleaq_jax import storage
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.identity import flat
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics.box import names_of, unflatten
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result
from bleaq_jax.runtime.progress import Generation
from bleaq_jax.runtime.supervised import supervised
from bleaq_jax.settings import unguarded
from bleaq_jax.suites import Case

__all__ = ["band", "convergence", "front", "landscape", "psi", "scaling"]

Axes = Any  # matplotlib's
PANEL = (5.0, 3.7)  # inches
LEVELS = (("Leader", "F", "upper_value"), ("Follower", "f", "lower_value"))
MOST_FITS = 6  # curves of Ψ that can be told apart
COSTS = {"seconds": "seconds, without compiling", "lower_calls": "follower solves"}


class _Sweep(NamedTuple):
    """The one variable of a level that a picture varies."""

    place: int  # among all of the level's numbers
    name: str
    values: np.ndarray


def convergence(
    result: Result,
    axes: Sequence[Axes] | None = None,
    *,
    optimum: Case | None = None,
    against: str = "generations",
    label: str | None = None,
) -> Sequence[Axes]:
    """The elite's value at each level, on a pair of axes.

    Args:
        result: One run.
        axes: For the leader and the follower.
        optimum: Show the distance to this case's known values, on a logarithmic scale.
        against: "generations", or "evaluations" of the functions at both levels.
        label: For the legend, when several runs share the axes.
    """
    _require_one(result, "; `band` draws many")
    if against not in ("generations", "evaluations"):
        raise ValueError(f'against must be "generations" or "evaluations", not {against!r}')
    axes, curves = _pair(axes), _histories(result, optimum)
    x = np.arange(1, curves[0].shape[1] + 1)
    if against == "evaluations":
        x = np.add(result.history.upper_evaluations, result.history.lower_evaluations)[: x.size]
    for ax, curve in zip(axes, curves, strict=True):
        ax.plot(x, curve[0], marker="." if x.size < 60 else "", label=label)
    return _label_histories(axes, optimum, against, label)


def band(
    results: Result,
    axes: Sequence[Axes] | None = None,
    *,
    optimum: Case | None = None,
    label: str | None = None,
) -> Sequence[Axes]:
    """The mean, and the band from the least to the greatest, over the runs of `solve_many`.

    A run that has ended keeps its last value. The other arguments are those of `convergence`.
    """
    axes = _pair(axes)
    for ax, curves in zip(axes, _histories(results, optimum), strict=True):
        x, known = np.arange(1, curves.shape[1] + 1), np.ma.masked_invalid(curves)
        text = label or f"mean and range of {len(curves)} runs"
        (line,) = ax.plot(x, known.mean(0), label=text)
        if x.size:
            ax.fill_between(x, known.min(0), known.max(0), color=line.get_color(), alpha=0.2, lw=0)
    return _label_histories(axes, optimum, "generations", text)


@unguarded
def psi(
    problem: Problem,
    generations: Sequence[Generation],
    ax: Axes = None,
    *,
    response: Callable[[Any], Any] | None = None,
    upper: int | str = -1,
    lower: int | str = -1,
    span: tuple[float, float] | None = None,
) -> Axes:
    """The fitted Ψ as the generations go by, along a line through the last generation's `xu`.

    Args:
        problem: The one that was solved.
        generations: What a run passed to its callback, as with `callback=generations.append`.
        ax: Where to draw.
        response: The true `xl` for one `xu`, such as a case's `psi`.
        upper: The leader's variable that changes along the line, by name or by index.
        lower: The follower's variable to show.
        span: The ends of the line. The fit is local, so by default it stays near the elites.
    """
    if not len(generations):
        raise ValueError("there are no generations; collect them with callback=generations.append")
    last, ax = generations[-1], _new_axes(1) if ax is None else ax
    (i, xlabel, ends), (j, ylabel, _) = _sweeps(problem, last, upper, lower, 2)
    visited, margin = [flat(seen.xu)[i] for seen in generations], np.ptp(ends) / 10
    start, end = span or np.clip([min(visited) - margin, max(visited) + margin], *ends)
    x = np.linspace(start, end, 101)
    points = [unflatten(point, last.xu) for point in _line(flat(last.xu), i, x)]
    if response is not None:
        true = [flat(response(point))[j] for point in points]
        ax.plot(x, true, color="0.8", lw=6, label="true response")
    # Most of the change comes early, so early generations are shown more closely.
    picks = np.unique(np.geomspace(1, len(generations), MOST_FITS).round().astype(int)) - 1
    picks = picks if len(generations) > MOST_FITS else np.arange(len(generations))
    colours = _matplotlib().colormaps["viridis_r"](np.linspace(0.1, 1, len(picks)))
    for pick, colour in zip(picks.tolist(), colours, strict=True):
        seen = generations[pick]
        fitted = [flat(seen.psi(point))[j] for point in points]
        ax.plot(x, fitted, color=colour, lw=1.3, label=f"generation {seen.number}")
        ax.plot(flat(seen.xu)[i], flat(seen.xl)[j], "o", color=colour, mec="white", zorder=3)
    ax.set(xlabel=xlabel, ylabel=ylabel, title="Fitted Ψ, with the elite of each generation")
    ax.legend(fontsize="small")
    return ax


@unguarded
def landscape(
    problem: Problem,
    result: Result,
    axes: Sequence[Axes] | None = None,
    *,
    upper: int | str = -1,
    lower: int | str = -1,
    points: int | None = None,
) -> Sequence[Axes]:
    """Contours of both objectives over one variable of each level, with the rest at the answer.

    Better is darker. What breaks a level's inequalities is hatched, and its equalities hold only
    along the dashed lines.

    Args:
        problem: Whose functions to draw. Each level is evaluated `points`² times.
        result: One run.
        axes: For the leader and the follower.
        upper, lower: The variables that change, by name or by index.
        points: Along each side; by default 201, or 21 if there is a black box.
    """
    _require_one(result)
    model = read(problem, derivatives=False)
    if model.kinds:
        raise ValueError("landscape draws one follower's objective, and not several followers")
    axes, points = _pair(axes), points or (21 if model.calls_python else 201)
    (i, xlabel, x), (j, ylabel, y) = _sweeps(problem, result, upper, lower, points)
    xu, xl = flat(result.xu), flat(result.xl)
    levels = problem.upper, problem.lower
    for k, ax in enumerate(axes):
        functions = model.sides[k].formula.outline
        priced = functions.m > xl.size  # then the multipliers stay as at the answer
        prices = np.concatenate(result.multipliers) if priced else np.zeros(0)
        lines = _line(xu, i, x), _line(np.append(xl, prices), j, y)
        with supervised(model):
            grid = _grid(partial(model.outputs, k), *lines)
        cost = np.ma.masked_invalid(grid[..., 0])
        broken = np.any(grid[..., 1 : 1 + functions.inequalities] > 0, axis=-1)
        _contours(ax, x, y, cost, levels[k].maximize, LEVELS[k][1])
        if broken.any():
            ax.contourf(x, y, broken, [0.5, 1.5], colors=[(1, 1, 1, 0.6)], hatches=["//"])
        for balance in np.moveaxis(grid[..., 1 + functions.inequalities :], -1, 0):
            if np.any(balance < 0) and np.any(balance > 0):
                for target in axes[: k + 1]:  # the follower's confine the leader's picture too
                    target.contour(x, y, balance, [0], colors="C1", linestyles="--")
        ax.set(xlabel=xlabel, ylabel=ylabel, title=LEVELS[k][0])
    # `cost`, `broken` and `functions` are now the follower's. A grid cannot meet an equality.
    allowed = np.ma.masked_where(broken, cost)
    best = np.ma.masked_where(allowed.count(0) == 0, y[allowed.argmin(0)])
    for ax in axes:
        if not functions.equalities:
            ax.plot(x, best, ".", color="C1", ms=2.5, label="follower's best in this plane")
        ax.plot(xu[i], xl[j], "*", color="C3", mec="white", ms=14, label="answer", clip_on=False)
    if problem.upper.eq or problem.lower.eq:
        axes[0].plot([], [], "--", color="C1", label="an equality holds only here")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 2}
    axes[0].legend(fontsize="small", frameon=False, **below)
    return axes


def front(
    result: Result, ax: Axes = None, *, names: Sequence[str] = (), label: str | None = None
) -> Axes:
    """What `pareto` returned, with `names` for its objectives. Two are the axes, and a third is
    the colour. With more, each point is a line across all, from least to greatest value."""
    values = np.asarray(result.upper_value)
    if np.ndim(result.status) != 1 or values.ndim != 2:
        raise ValueError("this Result is no front; draw one that pareto returned")
    count = values.shape[1]
    names = list(names) or [f"F[{i}]" for i in range(count)]
    if len(names) != count:
        raise ValueError(f"names must have one for each of {count} objectives, not {len(names)}")
    ax = _new_axes(1) if ax is None else ax
    if count > 3:
        low, high = values.min(axis=0), values.max(axis=0)
        lines = ax.plot(((values - low) / np.where(high > low, high - low, 1)).T, "C0", alpha=0.4)
        lines[0].set_label(label)
        ax.set_xticks(range(count), map("{}\n{:.3g} to {:.3g}".format, names, low, high))
    else:  # no line, which would bridge the breaks
        dots = ax.scatter(*values.T[:2], s=16, c=values[:, 2] if count > 2 else None, label=label)
        ax.set(xlabel=names[0], ylabel=names[1])
        if count > 2:
            ax.figure.colorbar(dots, ax=ax, label=names[2])
    if label:
        ax.legend(fontsize="small")
    return ax


def scaling(rows: Iterable[Any], ax: Axes = None, *, cost: str = "evaluations") -> Axes:
    """The median and quartiles of a cost against the number of variables.

    A marker is hollow unless all its runs had `success`.

    Args:
        rows: A study's `rows`.
        ax: Where to draw.
        cost: A column of `runs.csv`, such as "evaluations", "lower_calls" or "seconds".
    """
    series: dict[tuple[str, str], dict[int, list[Any]]] = {}
    for row in rows:
        if not hasattr(row, cost):
            raise ValueError(f"cost must be a column of a study's rows, not {cost!r}")
        if not row.failed:
            sizes = series.setdefault((row.problem, row.method), {})
            sizes.setdefault(row.n + row.m, []).append(row)
    if not series:
        raise ValueError("there are no finished runs to draw")
    ax = _new_axes(1) if ax is None else ax
    problems, methods = (list(dict.fromkeys(names)) for names in zip(*series, strict=True))
    for (problem, method), sizes in series.items():
        x, kind, hue = np.array(sorted(sizes)), methods.index(method), problems.index(problem)
        costs = [[getattr(row, cost) for row in sizes[size]] for size in x]
        first, median, third = np.transpose([np.percentile(c, [25, 50, 75]) for c in costs])
        style = {"color": f"C{hue}", "marker": "osD^v<>p"[(kind + hue // 10 * len(methods)) % 8]}
        label = problem if len(methods) == 1 else f"{problem}, {method}"
        ax.plot(x, median, ls=("-", "--", ":", "-.")[kind % 4], label=label, **style)
        ax.vlines(x, first, third, color=style["color"], alpha=0.4, lw=3)
        flawed = np.array([not all(row.success for row in sizes[size]) for size in x])
        ax.plot(x[flawed], median[flawed], ls="", mfc="white", **style)
    ticks = sorted({size for sizes in series.values() for size in sizes})
    ax.set(xscale="log", yscale="log", xlabel="variables, n + m")
    ax.set_ylabel(COSTS.get(cost, cost.replace("_", " ")))
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend(
        fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(series) // 19
    )
    return ax


def require_drawable(path: Path) -> None:
    """Refuse a file that matplotlib could not write."""
    known = _matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in known:
        raise ValueError(f"cannot draw to {path}: end its name in .png, .pdf or .svg")


def save_overview(path: Path, problem: Problem, result: Result, optimum: Case | None) -> None:
    rows = 1 if result.followers.value.size else 2  # several followers have no landscape
    figure = _figure(2 * PANEL[0], rows * PANEL[1])
    top, *bottom = figure.subplots(rows, 2, squeeze=False)
    convergence(result, top, optimum=optimum)
    for axes in bottom:
        landscape(problem, result, axes)
    _save(figure, path)


def save_scaling(path: Path, rows: Iterable[Any], cost: str) -> None:
    figure = _figure(1.5 * PANEL[0], 1.2 * PANEL[1])
    scaling(rows, figure.subplots(), cost=cost)
    _save(figure, path)


def _histories(results: Result, optimum: Case | None) -> list[np.ndarray]:
    """For each level, (runs, generations) of values, or of distances to the optimum."""
    if optimum is not None and not all(hasattr(optimum, field) for *_, field in LEVELS):
        raise TypeError(f"optimum must be a case, such as suites.smd(1), not {optimum!r}")
    curves = []
    for *_, field in LEVELS:
        values = np.asarray(getattr(results.history, field))
        ends = np.minimum(np.ravel(results.generations), values.shape[-1])
        values = values.reshape(ends.size, values.shape[-1])
        rows = np.minimum(np.arange(ends.max()), np.maximum(ends[:, None] - 1, 0))
        values = np.take_along_axis(values, rows, axis=1)
        if optimum is not None:  # below rounding there is nothing to see, and 0 has no logarithm
            best = getattr(optimum, field)
            values = np.maximum(abs(values - best), np.finfo(values.dtype).eps * max(1, abs(best)))
        curves.append(values)
    return curves


def _label_histories(
    axes: Sequence[Axes], optimum: Case | None, against: str, label: str | None
) -> Sequence[Axes]:
    for ax, (player, symbol, _) in zip(axes, LEVELS, strict=True):
        ax.set(title=player, xlabel=against, ylabel=symbol)
        if optimum is not None:
            ax.set(yscale="log", ylabel=f"|{symbol} − {symbol}*|")
        ticker = _matplotlib("ticker")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        ax.grid(alpha=0.3)
    if label:
        axes[0].legend(fontsize="small")
    return axes


def _grid(outputs: Callable[..., Any], xu: np.ndarray, xl: np.ndarray) -> np.ndarray:
    """A level's outputs, of shape (len(xl), len(xu), outputs). A row at a time spares memory."""
    row = jax.jit(jax.vmap(outputs, (0, None)))
    with original_exceptions():
        return np.array([np.asarray(row(xu, point)) for point in xl])


def _contours(ax: Axes, x: np.ndarray, y: np.ndarray, cost: Any, maximize: bool, name: str) -> None:
    """Bands of equal area, so that a pole at one edge does not flatten the rest."""
    values = -cost if maximize else cost
    edges: Any = (
        np.unique(np.quantile(values.compressed(), np.linspace(0, 1, 15))) if cost.count() else []
    )
    if len(edges) < 2:
        state = "constant" if len(edges) else "not finite"
        ax.text(0.5, 0.7, f"{name} is {state} in this plane", ha="center", transform=ax.transAxes)
        return
    norm = _matplotlib("colors").BoundaryNorm(edges, 256)
    bands = ax.contourf(x, y, values, edges, norm=norm, cmap="Blues" if maximize else "Blues_r")
    ax.figure.colorbar(bands, ax=ax, format="%.3g").ax.set_title(name)


def _sweeps(
    problem: Problem, answer: Any, upper: int | str, lower: int | str, points: int
) -> list[_Sweep]:
    """For each level, the chosen variable with values across its range."""
    sweeps = []
    for level, root, chosen in (("upper", "xu", upper), ("lower", "xl", lower)):
        at, names = flat(getattr(answer, root)), names_of(getattr(answer, root), root)
        index = names.index(chosen) if chosen in names else chosen
        if isinstance(index, str) or not -at.size <= index < at.size:
            raise ValueError(
                f"{level} must name or index one of the level's {at.size} variables, such as "
                f"{names[0]!r} or 0, not {chosen!r}"
            )
        low, high = (flat(side)[index] for side in getattr(problem, level).bounds)
        low, high = (low, high) if low < high else (-np.inf, np.inf)  # a fixed variable
        reach = max(1.0, abs(at[index]))
        low = low if np.isfinite(low) else at[index] - reach
        high = high if np.isfinite(high) else at[index] + reach
        sweeps.append(_Sweep(index % at.size, names[index], np.linspace(low, high, points)))
    return sweeps


def _line(point: np.ndarray, index: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(point.size) == index, values[:, None], point)


def _require_one(result: Result, hint: str = "") -> None:
    if np.ndim(result.status):
        raise ValueError(f"this Result holds many runs; index it to pick one{hint}")


def _pair(axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if axes is not None and np.shape(axes) != (2,):
        raise ValueError("axes must be a pair, for the leader and the follower: plt.subplots(1, 2)")
    return _new_axes(2) if axes is None else axes


def _new_axes(count: int) -> Any:
    size = (max(count, 1.3) * PANEL[0], PANEL[1])
    return _matplotlib("pyplot").subplots(1, count, figsize=size, layout="constrained")[1]


def _figure(*size: float) -> Any:
    """A figure that pyplot does not know, so that it needs no display and opens no window."""
    return _matplotlib("figure").Figure(figsize=size, layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with storage.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _matplotlib(module: str = "") -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}".rstrip("."))
    except ImportError as error:
        raise ImportError("plots need the extra [plot]: pip install matplotlib") from error
