"""Descent on the mean of a noisy function, by response surfaces (Box and Wilson, 1951).

The region is as wide as a quadratic can explain. It shrinks only when the residuals exceed the
scatter of repeated samples, and grows along any direction in which the surface shows no significant
rise. So a descent settles only where its region encloses a minimum, never because it has become too
small to see a slope. As in STORM and ASTRO-DF, more precision takes more samples.

A descent is a generator, so that many can share one batch. It yields points (k, n) and a number of
repeats, and is sent the samples (k, repeats, rows), with NaN where there is none.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import surfaces
from bleaq_jax.numerics.host.surfaces import Minimum, Region, Space, Surface

Found = TypeVar("Found")
Asking = Generator[tuple[np.ndarray, int], np.ndarray, Found]

FIRST_RADIUS = 0.3  # of the box
GROWTH = 4  # of the repeats from one level of effort to the next, which halves the error
CONFIDENCE = 0.99  # of the test for lack of fit
SIGNIFICANT = 2.5  # standard errors
INSIDE = 0.75  # of a region: a minimum further out may be no minimum at all
EXPLAINED = 0.15  # of the values' spread: with smaller residuals a surface still shows the way
QUIETER = 4.0  # times less variance at the centre, for which it pays to move in
BACK_OFF = 4.5  # standard errors of a mean, kept from a constraint whose values scatter
RUNAWAY = 1e8  # widths of the start region
CORRECTIONS = 20  # of a point that breaks a constraint which its surface meets


class End(NamedTuple):
    """Where a descent stands, which is the centre of its region."""

    region: Region
    value: float = np.inf  # the objective's mean; infinite if no point is feasible
    resolution: float = 0.0  # differences in the objective that the samples could not show
    settled: bool = False  # the region encloses a minimum, and a quadratic fits it
    jacobian: Any = None  # of the constraints
    margins: Any = 0.0  # kept from them


class Fit(NamedTuple):
    """A surface, and what the repeats say of it. Errors are those of the Lagrangian."""

    surface: Surface
    least: Minimum
    margins: np.ndarray
    error: float  # of the mean at one point
    residual: float  # its root mean square
    lacking: bool  # that is too much for chance, or the constraints are in doubt
    quiet: bool  # there is much less noise at the centre than around it


def descend(
    space: Space, region: Region, repeats: int, steps: int, rng: Any, halted: Callable[[], Any]
) -> Asking[End]:
    end, fallback = End(region), None
    for _ in range(steps):
        points = surfaces.design(space, region, rng)
        samples = yield points, repeats
        samples = np.where(np.isfinite(samples).all(axis=2, keepdims=True), samples, np.nan)
        valid = np.isfinite(samples[:, :, 0]).sum(axis=1) >= 2
        if valid.sum() >= surfaces.term_count(region.centre.size) + surfaces.SPARE:
            end, region = _step(space, region, points[valid], samples[valid], bool(valid[0]))
        elif valid.any():
            best = np.argmin(surfaces.merits_of(space, np.nanmean(samples[valid], axis=1)))
            region = region.moved(points[valid][best], 0.6)
        elif fallback is not None:
            region = region.moved(fallback, 0.5)
        elif region.radius < 0.9:
            region = region.moved(region.centre, 2.0)
        else:
            break
        fallback = points[valid][0] if valid.any() else fallback
        if end.region.widest > RUNAWAY and np.isfinite(end.value):
            return end._replace(value=-np.inf)
        if end.settled or halted():
            break
    return end


def restored(space: Space, end: End) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """The last point asked for, and its rows. Chord steps mend what the surfaces got wrong."""
    point, rows = end.region.centre, space.scales.size - 1
    working = np.arange(rows) >= space.inequalities
    for left in reversed(range(CORRECTIONS)):
        values = (yield point[None], 1)[0, 0]
        broken = space.excess(values) > space.hair * (np.arange(rows) >= space.inequalities)
        if not (left and broken.any() and np.isfinite([end.value, *values[1:]]).all()):
            break
        working |= broken
        target, free = -(values[1:] + end.margins)[working], np.ones(point.size, bool)
        for _ in range(2):  # the second time, without the variables that a bound has stopped
            step = np.linalg.lstsq(end.jacobian[working] * free, target, rcond=None)[0]
            free &= ~((point <= space.floor) & (step < 0) | (point >= space.ceiling) & (step > 0))
        point = np.clip(point + step, space.floor, space.ceiling)
    return point, values


def unrepeated(asker: Asking[Found]) -> Asking[Found]:
    """For a function without noise, one sample stands for all the repeats."""
    reply: Any = None
    try:
        while True:
            points, repeats = asker.send(reply)
            reply = np.repeat((yield points, 1), repeats, axis=1)
    except StopIteration as stop:
        return stop.value


def together(askers: list[Asking[Found]], sample: Callable[[Any, Any], Any]) -> list[Found]:
    """Run them in step. `sample` takes each point's asker and the points, and returns the rows."""
    found: dict[int, Found] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(askers)))
    while True:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = askers[i].send(reply)
            except StopIteration as stop:
                found[i] = stop.value
        if not asked:
            return [found[i] for i in range(len(askers))]
        blocks = [np.repeat(points, repeats, axis=0) for points, repeats in asked.values()]
        sizes = list(map(len, blocks))
        rows = np.split(sample(np.repeat(list(asked), sizes), np.vstack(blocks)), np.cumsum(sizes))
        replies = {
            i: part.reshape(len(points), repeats, -1)
            for (i, (points, repeats)), part in zip(asked.items(), rows, strict=False)
        }


def _step(
    space: Space, region: Region, points: np.ndarray, samples: np.ndarray, centred: bool
) -> tuple[End, Region]:
    """Where the descent stands after these samples, and where it looks next. Unless they are
    `centred`, the function had no value at the centre."""
    u, means = region.place(points), np.nanmean(samples, axis=1)
    merits = surfaces.merits_of(space, means)
    best = int(np.argmin(merits))
    fit = _fit(space, region, u, samples, means, u[best])
    surface, least = fit.surface, fit.least
    target = np.clip(region.centre + region.axes @ least.u, space.floor, space.ceiling)
    hessian, far = np.tensordot(least.weights, surface.hessians, 1), least.u @ least.u > INSIDE**2
    end = End(
        region._replace(centre=target),
        surface(least.u)[0] if least.feasible else np.inf,
        SIGNIFICANT * max(fit.error, fit.residual * fit.lacking)
        + np.abs(least.weights[1:]) @ fit.margins,
        False,
        np.linalg.solve(region.axes.T, surface.jacobian(least.u)[1:].T).T,
        fit.margins,
    )
    if fit.lacking or not centred:
        seen = end._replace(region=region._replace(centre=points[best]))
        seen = seen._replace(value=means[best, 0] if least.feasible else np.inf)
        if not (centred and fit.residual < EXPLAINED * merits.std()):
            gained = merits[0] - merits[best] > SIGNIFICANT * fit.residual
            target, far = points[best], centred and gained and u[best] @ u[best] > INSIDE**2
        return seen, _narrowed(region, target, hessian, fit, far)
    if not least.feasible:
        return end._replace(settled=not far), region.moved(target, 2.0)

    forces = np.minimum(least.forces, 1e3 * fit.error)
    rises, directions = np.linalg.eigh(hessian / 2 + least.normals.T * forces @ least.normals)
    needed = SIGNIFICANT * fit.error * surface.bend_errors(directions)
    spanned = np.linalg.norm(region.axes @ directions, axis=0) >= INSIDE * region.widest
    unseen = (rises < needed) & ~spanned
    gains = abs(surface.coefficients[0, 0] - end.value) > end.resolution
    if far and (gains or unseen.any()):
        return end, region.moved(target, np.where(unseen, 2.0, 1.4), directions)
    if unseen.any():
        return end, region.moved(target, np.where(unseen, 1.6, 1.0), directions)
    if space.seeks_quiet and fit.quiet and (rises > 4 * needed).all():
        return end, region.moved(target, 0.25)
    return end._replace(settled=True), end.region


def _fit(space: Space, region: Region, u: Any, samples: Any, means: Any, start: Any) -> Fit:
    from scipy.special import fdtri

    surface, counts = surfaces.fitted(u, means), np.isfinite(samples[:, :, 0]).sum(axis=1)
    deviations = np.nan_to_num(samples - means[:, None])
    errors = np.sqrt(np.mean((deviations**2).sum(axis=1) / (counts * (counts - 1))[:, None], 0))
    one_sided = np.arange(errors.size - 1) < space.inequalities
    margins = one_sided * (BACK_OFF * errors[1:] + space.hair)
    least = surfaces.minimum(
        space, region, surface, start, surfaces.spreads_of(space, means), margins
    )

    variances = ((deviations @ least.weights) ** 2).sum(axis=1) / (counts * (counts - 1))
    rounding = tolerances.SAME_OPTIMUM * min(space.scales[0], 1)
    rounding += tolerances.EXACT * np.abs(means).max(axis=0) @ np.abs(least.weights)
    error, freedom = max(np.sqrt(variances.mean()), rounding), np.sum(counts - 1)
    residual = np.linalg.norm(surface.residuals @ least.weights) / np.sqrt(surface.freedom)
    lacking = residual**2 > fdtri(surface.freedom, freedom, CONFIDENCE) * error**2

    # A constraint without a multiplier has no say in the Lagrangian, but may be wrong all the same.
    doubts = 3 * np.linalg.norm(surface.residuals[:, 1:], axis=0) / np.sqrt(surface.freedom)
    limits = surface(least.u)
    if least.feasible:
        lacking |= (one_sided & (least.weights[1:] == 0) & (limits[1:] + doubts > 0)).any()
    else:
        lacking = not (space.excess(limits + np.append(0, margins)) > doubts).any()
        residual = 0.0 if not lacking else np.inf

    inner = np.argsort(np.linalg.norm(u - least.u, axis=1))[: len(u) // 4]
    chance = fdtri(freedom, np.sum(counts[inner] - 1), 1 - (1 - CONFIDENCE) / 10)
    quiet = error**2 > max(QUIETER, chance) * max(variances[inner].mean(), rounding**2)
    return Fit(surface, least, margins, error, residual, bool(lacking), bool(quiet))


def _narrowed(region: Region, centre: Any, hessian: Any, fit: Fit, travelling: bool) -> Region:
    """What a quadratic leaves out is of third order, and most of it lies where it bends most. A
    region that is `travelling` changes its shape and keeps its volume."""
    factor = np.clip(np.cbrt(fit.error / max(fit.residual, fit.error)), 0.3, 0.7)
    bends, directions = np.linalg.eigh(hessian)
    bends = np.abs(bends) + min(fit.residual, np.abs(bends).max()) + fit.error
    factors = np.minimum(factor * np.sqrt(bends.max() / bends), factor**0.25)
    if travelling:
        factors /= np.exp(np.log(factors).mean())
    return region.moved(centre, factors, directions)
