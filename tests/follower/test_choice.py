"""Which way a follower is solved, and what the result says of it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from stand_in import Sampler, assert_same, bowl

import bleaq_jax as bq
from bleaq_jax.follower import choice
from bleaq_jax.functions.obstacles import obstacle_in
from bleaq_jax.functions.reading import read
from bleaq_jax.runtime import running

LP, QP = "as an LP by the simplex method", "as a convex QP"
SEARCH = "by a global search; not recognised: "
PROVED = "by Newton's method, as it is proved convex"
MANY_STARTS = "by an interior-point method from many starts; not proved convex: "
WAVE = "`sin` in the objective"


def near(x, y):
    return jnp.sum((y - x[0]) ** 2)


def total(x, y):
    return jnp.sum(y) - x[0]


def steep(x, y):
    return jnp.sum(jnp.exp(y)) + near(x, y)


def wavy(x, y):
    return jnp.sum(jnp.sin(9 * y)) + near(x, y)


def problem(f=near, m=2, leader=near, high=1, pessimistic=False, **options):
    lower = bq.Level(f, (np.zeros(m), np.full(m, high)), **options)
    return bq.Problem(bq.Level(leader, (0, 1)), lower, pessimistic=pessimistic)


def stepped(x, y):
    return jnp.floor(3 * x[0]) + y[0]


def rings(count):
    return lambda x, y: jnp.cos(y[:count])


ON_HOST = [
    (problem(wavy, m=8, ineq=rings(7)), MANY_STARTS + WAVE),
    (problem(wavy, m=8, leader=stepped), MANY_STARTS + WAVE),
    (problem(total), LP),
    (problem(lambda x, y: jnp.abs(y - x).sum(), m=33), LP),
    (problem(m=32), QP),
    (problem(m=33, ineq=total), QP),
    (problem(m=12, leader=stepped), QP),
    (problem(steep), PROVED),
    (problem(steep, m=1001, eq=total), PROVED),
    (
        problem(wavy, eq=total),
        f"by Newton's method, checked by a search; not proved convex: {WAVE}",
    ),
    (problem(solver=lambda x, y: y), "by your solver"),
    (problem(m=33, pessimistic=True), f"once for each worst case, each {QP}"),
    (problem(steep, pessimistic=True), f"once for each worst case, each {PROVED}"),
    (problem(wavy, pessimistic=True), f"once for each worst case, each {SEARCH}{WAVE}"),
    (problem(m=14, integer=True), "by enumeration"),
    (problem(m=15, integer=True), "by branch and bound"),
    (problem(total, high=31, integer=[True, False]), f"by enumeration, each {LP}"),
    (problem(total, high=32, integer=[True, False]), "by branch and bound"),
    (problem(steep, m=20, integer=True), "by enumeration"),
    (
        problem(steep, m=21, integer=True),
        "by a local search over whole numbers; not recognised: `exp` of xl in the objective",
    ),
]
ON_DEVICE = [
    (problem(wavy, m=12, leader=lambda x, y: jnp.ceil(y[:3]).sum()), SEARCH + WAVE),
    (problem(wavy, m=7, leader=stepped), SEARCH + WAVE),
    (problem(wavy, m=12, ineq=rings(6)), SEARCH + WAVE),
    (problem(wavy, m=7, ineq=rings(7)), SEARCH + WAVE),
    (problem(wavy), SEARCH + WAVE),
    (problem(wavy, m=1001, eq=total), SEARCH + WAVE),
    (problem(steep, m=1001), "by an interior-point method"),
    (problem(bq.black_box(near)), SEARCH + "a black box at the lower level"),
    (problem(leader=bq.black_box(near)), SEARCH + "a black box at the upper level"),
    (
        problem(m=11, leader=stepped),
        "by an interior-point method, under a search that follows jumps",
    ),
    (
        problem(lambda x, y: y.sum(), m=11, leader=stepped),
        "by a global search, which suits a small problem whose functions may jump",
    ),
    (
        problem(m=33),
        "by a global search, which suits a large follower without a matrix or constraints",
    ),
]


@pytest.mark.parametrize(
    ("given", "where", "line"),
    [(given, "host", line) for given, line in ON_HOST]
    + [(given, "device", line) for given, line in ON_DEVICE],
)
def test_each_way_up_to_its_threshold(given, where, line):
    model = read(given)
    assert choice.account_of(model) == f"on the {where}, {line}"
    assert running.runs_on_host(bq.BLEAQ(), model) == (where == "host")


def halved(x, y):
    return lax.while_loop(lambda z: z > 1, lambda z: z / 2, y.sum())


def looped(x, y):
    return lax.fori_loop(0, 3, lambda _, z: z + jnp.tanh(y).sum(), 0.0)


@pytest.mark.parametrize(
    ("functions", "obstacle"),
    [
        ({"f": lambda x, y: jnp.exp(x[0]) * near(x, y)}, ""),
        ({"f": lambda x, y: jnp.exp(x[0]) * jnp.sin(y[0])}, "`sin` of xl in the objective"),
        ({"f": lambda x, y: near(x, y) + jnp.stack([jnp.exp(y[0]), y[1]])[1]}, ""),
        ({"ineq": lambda x, y: jnp.sort(y)[0]}, "`sort` of xl in ineq"),
        ({"ineq": lambda x, y: y[jnp.argsort(y)]}, "`sort` of xl in ineq"),
        ({"ineq": lambda x, y: [y, jnp.linalg.norm(y)]}, "`sqrt` of xl in ineq"),
        ({"ineq": total, "eq": lambda x, y: y @ y}, "a product of two factors that hold xl in eq"),
        ({"ineq": lambda x, y: y**2}, "xl to the power 2 in ineq"),
        (
            {"f": lambda x, y: y[0] * y[1] * y[0]},
            "a product of three factors that hold xl in the objective",
        ),
        ({"f": lambda x, y: near(x, y) ** 2}, "a nonlinear term to the power 2 in the objective"),
        ({"f": lambda x, y: x[0] / y[0]}, "a division by xl in the objective"),
        ({"f": lambda x, y: abs(y @ y - 1)}, "`abs` of a nonlinear term in the objective"),
        ({"f": lambda x, y: jnp.where(y > 0, y, 1).sum()}, "a comparison of xl in the objective"),
        ({"f": lambda x, y: jnp.logaddexp(*y)}, "`logaddexp` of xl in the objective"),
        ({"f": looped}, "`tanh` of xl in the objective"),
        ({"f": halved}, "`while_loop` at the lower level"),
    ],
)
def test_the_obstacle_is_the_users_own_operation(functions, obstacle):
    assert obstacle_in(read(problem(**functions))) == obstacle


def test_settings_that_skip_the_reading_are_named():
    off, model = SEARCH + running.SWITCHED_OFF, read(problem())
    for method in bq.BLEAQ(structure=False), bq.BLEAQ(psi=False):
        assert running.device_account(method, model) == f"on the device, {off}"


def test_too_many_assignments_beside_a_general_follower_are_refused():
    with pytest.raises(ValueError, match="over 4,096 assignments"):
        bq.solve(problem(steep, high=4096, integer=[True, False]))


def bent(curvature):
    """Branch and bound needs it convex; otherwise every assignment is tried."""
    lower = bq.Level(lambda x, y, c: c * near(x, y), (np.zeros(15), 1), integer=True)
    upper = bq.Level(lambda x, y, c: y.sum() + x[0], (0, 1), integer=True)
    return bq.Problem(upper, lower, params=curvature)


BENT = ["on the host, by branch and bound", "on the host, by enumeration"]


def test_each_run_of_a_batch_says_the_way_that_it_ended_with(tmp_path):
    curvatures = jnp.array([1.0, -1.0])
    mapped = jax.jit(jax.vmap(lambda c: bq.solve(bent(c))))(curvatures)
    assert mapped.lower_solve.tolist() == BENT
    many = bq.solve_many(bent(1.0), seeds=1, params=curvatures)
    many.save(tmp_path / "many.npz")
    loaded = bq.Result.load(tmp_path / "many.npz")
    assert loaded.lower_solve.tolist() == [[line] for line in BENT]
    assert f"\nlower_solve: {BENT[1]}\n" in repr(loaded[1, 0])
    assert f">{BENT[0]}</td>" in mapped[0]._repr_html_()


def test_a_follower_that_is_not_convex_says_so_also_when_resumed(tmp_path):
    concave = problem(lambda x, y: (0.5 - x[0]) * (y[0] - 0.3) ** 2, m=1, leader=total)
    whole = bq.solve(concave, checkpoint=tmp_path / "run.npz")
    assert whole.lower_solve == f"on the device, {SEARCH}convexity failed at some xu"
    assert_same(bq.solve(concave, checkpoint=tmp_path / "run.npz"), whole)


def test_a_run_on_the_device_says_so_under_jit_and_in_chunks():
    line, method = "on the device, by the method's own search", Sampler()
    inside = jax.jit(jax.vmap(lambda seed: bq.solve(bowl(), method, seed=seed)))(jnp.arange(2))
    chunked = bq.solve_many(bowl(), method, seeds=2, chunk=2)
    assert inside.lower_solve.tolist() == chunked.lower_solve.tolist() == [line] * 2


def test_a_result_built_without_the_line_prints_none():
    result = bq.solve(bowl(), Sampler())
    built = bq.Result(*list(vars(result).values())[:19])  # the released fields
    assert built.lower_solve == ""
    assert "lower_solve" not in repr(built)
    assert replace(result, generations=0).lower_solve == result.lower_solve != ""


@pytest.mark.parametrize(
    ("term", "convex"),
    [(lambda y: -jnp.cos(6.3 * y), False), (lambda y: -jnp.log(y) - jnp.log(1 - y), True)],
    ids=["ripples", "barrier"],
)
def test_traced_bounds_are_not_taken_for_a_point(term, convex):
    lower = bq.Level(lambda x, y: jnp.sum(term(y) - x * y), ([0], [1]))
    problem = bq.Problem(bq.Level(near, ([0], [1])), lower)
    assert jax.jit(lambda p: choice.solves_on_host(read(p), True))(problem) == convex


@pytest.mark.parametrize(
    "term",
    [jax.nn.logsumexp, lambda y: -jax.scipy.special.entr(y + 3).sum()],
    ids=["logsumexp", "entr"],
)
def test_cases_inside_a_convex_function_are_no_jump(term):
    follower = bq.Level(lambda x, y: term(y) + jnp.sum((y - x[0]) ** 2), ([-2, -2], 2))
    result = bq.solve(bq.Problem(bq.Level(lambda x, y: y @ y, (-2, 2)), follower))
    assert (result.certified, "on the host" in result.lower_solve) == (True, True)
    assert result.upper_value == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_ties_behind_a_kink_that_has_no_slack_are_searched():
    def cost(x, y):
        """Any y[0] in [-2, 2] will do."""
        return jnp.maximum(y[0] ** 2 - 4, 0) ** 2 + jnp.abs(y[1] - x[0])

    leader = bq.Level(lambda x, y: x[0] + y[0], (0, 1), integer=True)
    result = bq.solve(bq.Problem(leader, bq.Level(cost, ([-3, -3], 9))))
    assert result.upper_value == pytest.approx(-2, abs=1e-3)
