"""The sizes of a BLEAQ run, which follow from the problem."""

from typing import NamedTuple

import jax

from bleaq_jax.follower.traced.check import check_lanes
from bleaq_jax.follower.traced.surrogate import model_kind
from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced import restarts
from bleaq_jax.numerics.psi import LINEAR_UP_TO, LOW_RANK, coefficient_count, form_for
from bleaq_jax.numerics.traced.dense import Dense
from bleaq_jax.numerics.traced.interior import MATRIX_UP_TO

MOST_REFINERS = 64  # each is compared with every other
NEIGHBOURS = 32  # the best members, with which a newcomer is compared
ACCELERATED = 8  # times the lanes that suit a CPU
MEMORY_LIMIT = 4 * 2**30  # bytes for the arrays that grow faster than the dimension


class Layout(NamedTuple):
    """Each generation solves one batch of followers: refiners first, then offspring, explorers."""

    lanes: int  # also the size of the population
    refiners: int
    explorers: int
    form: str  # of Ψ
    points: int  # to which Ψ is fitted
    wide: bool  # whether there is a wide search
    explicit: bool  # whether the follower is small enough to form its Hessian
    in_turn: bool  # one descent at a time and no offspring, as lanes side by side save nothing

    @property
    def offspring(self) -> int:
        return self.lanes - self.refiners - self.explorers


def layout_of(task: Task, model: str, population: int | None) -> Layout:
    n, m = task.upper.dim, task.lower.dim
    lanes = population or check_lanes(task) * (
        1 if jax.default_backend() == "cpu" or task.expensive else ACCELERATED
    )
    form = form_for(n) if model == "auto" else model
    needed = coefficient_count(form, n)
    points = needed + (n + 4 if task.expensive else min(needed, 32))
    if model == "auto" and n > LINEAR_UP_TO:
        points = LOW_RANK
    refiners = min(max(2, lanes // (8 if task.expensive else 4)), MOST_REFINERS)
    explicit = model_kind(task.lower) is Dense or not task.lower.exact
    explicit |= bool(task.lower.convex) and m <= MATRIX_UP_TO
    layout = Layout(
        lanes,
        refiners,
        lanes // 4,
        form,
        max(points, min(lanes, NEIGHBOURS)),
        1 < n <= restarts.UP_TO,
        explicit,
        bool(task.lower.convex) and task.lower.expensive and n > restarts.UP_TO,
    )

    needs = {
        f"a {form} Ψ in {n} variables; use BLEAQ(model='auto')": 4 * layout.points**2,
        f"a population of {lanes}; lower BLEAQ(population=...)": lanes * 4 * NEIGHBOURS * (n + m),
    }
    if not task.lower.exact:
        needs[
            f"curvature from samples in {n}+{m} variables; make the follower's functions "
            "differentiable and use BLEAQ(derivatives=True)"
        ] = 2 * refiners * m * (n + m) ** 2
    for cause, numbers in needs.items():
        size = numbers * task.upper.scale.dtype.itemsize
        if size > MEMORY_LIMIT:
            raise ValueError(f"this run would need {size / 2**30:,.0f} GB of memory for {cause}")
    return layout
