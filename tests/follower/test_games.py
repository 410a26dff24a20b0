"""Several followers. The games with published optima are those of `benchmarks/games.py`."""

import json
import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax.cli import main
from bleaq_jax.functions import players
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.functions.reading import read
from bleaq_jax.leader.books import limits_of
from bleaq_jax.leader.host.driver import Hosted
from bleaq_jax.numerics.host import complementarity, lemke
from bleaq_jax.runtime.engines import hosting
from bleaq_jax.runtime.programs import Binder
from bleaq_jax.runtime.seeds import words_of

SOURCE = Path(__file__).parents[2] / "benchmarks" / "games.py"
GAMES = runpy.run_path(str(SOURCE))
slow = pytest.mark.slow
ANY = bq.Level(lambda x, y: x.sum(), (0, 1))
NOISY = bq.Level(bq.black_box(lambda x, y: 0.0, noisy=True), (0, 1))


def on_five_seeds(case, tolerance=1e-7):
    results = bq.solve_many(case.problem, seeds=5)
    assert results.success.all()
    assert results.certified.all()
    assert_allclose(results.upper_value, case.optimum, rtol=0, atol=tolerance)
    assert (results.followers.gap < 1e-8).all()
    return results[0]


@pytest.fixture(scope="module")
def market():
    return GAMES["four_firms"]().problem


def test_one_firm_is_at_its_capacity_and_one_stays_out():
    result = on_five_seeds(GAMES["four_firms"]())
    outputs = np.array([5, 16.25, 6.25, 0])
    assert_allclose(np.concatenate(result.xl), outputs, atol=1e-5)
    assert_allclose(result.followers.value, outputs * [26.25, 16.25, 6.25, 0], atol=1e-4)
    assert result.lower_value == pytest.approx(result.followers.value.sum())
    assert result.lower_solve.endswith("of 4 followers")
    assert result.worst_tie == result.upper_value


@slow
def test_replies_in_turn_need_not_converge():
    assert_allclose(on_five_seeds(GAMES["no_potential"]()).xl, 2 / 3, atol=1e-6)


@slow
def test_a_chaser_and_an_evader_have_no_equilibrium():
    problem = GAMES["chase"]().problem
    results = bq.solve_many(problem, seeds=5)
    assert (results.status == bq.Status.NO_EQUILIBRIUM).all()
    assert not (results.success | results.verified).any()
    assert np.isnan(bq.respond(problem, 0.5)).all()


@slow
def test_bard_1988():
    assert "2 independent followers" in on_five_seeds(GAMES["bard"]()).lower_solve


@slow
@pytest.mark.parametrize("number", range(10, 20))
def test_stackelberg_cournot_nash(number):
    on_five_seeds(GAMES["gnash"](number), 1e-6)


@slow
def test_200_firms_are_one_batch():
    assert on_five_seeds(GAMES["many_firms"](200), 1e-6).lower_solve.endswith("in 1 batch")


def coordination(leader):
    """Each takes the side to which the other leans, so both are at 0, at 1/2 or at 1."""
    followers = [bq.Level(lambda x, y, i=i: -y[i] * (y[1 - i] - 0.5), (0, 1)) for i in range(2)]
    return bq.Problem(bq.Level(leader, (0, 1)), followers)


@slow
@pytest.mark.parametrize("wish", [0.0, 0.5, 1.0])
def test_the_leader_gets_the_best_of_three_equilibria(wish):
    result = bq.solve(coordination(lambda x, y: (x - 0.3) ** 2 + (y[0] - wish) ** 2))
    assert result.success
    assert result.upper_value < 1e-10
    assert_allclose(result.xl, wish, atol=1e-9)


@slow
def test_the_leader_gets_the_best_of_a_continuum():
    followers = [bq.Level(lambda x, y, i=i: (y[i] - y[1 - i]) ** 2, (0, 1)) for i in range(2)]
    leader = bq.Level(lambda x, y: (x - 0.3) ** 2 + (y[0] - 2 * x) ** 2, (0, 1))
    problem = bq.Problem(leader, followers)
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value < 1e-10
    assert_allclose(bq.respond(problem, 0.2), 0.4, atol=1e-6)


@slow
def test_a_local_minimum_of_one_follower_is_no_equilibrium():
    """The well at y = 1 is the deeper only while x <= 0, and the leader wants both high."""
    wells = bq.Level(lambda x, y: (y[0] ** 2 - 1) ** 2 + x * y[0], (-2, 2))
    copier = bq.Level(lambda x, y: (y[1] - y[0]) ** 2, (-2, 2))
    leader = bq.Level(lambda x, y: (x - 0.2) ** 2 + (y[1] - 1) ** 2, (-0.5, 0.5))
    problem = bq.Problem(leader, [wells, copier])
    result = bq.solve(problem)
    assert result.success
    assert result.check == bq.Check.SEARCH
    assert result.upper_value == pytest.approx(0.04, abs=1e-6)
    shallow = np.roots([4, 0, -4, 0.2]).max()
    check = bq.verify(problem, 0.2, [shallow, shallow])
    assert not check.ok
    assert check.follower_gap == pytest.approx(0.4, abs=1e-3)


def shared_cap(factor=1.0):
    def firm(i):
        def cap(x, y):
            return (1, factor)[i] * (y[0] + y[1] - x)

        return bq.Level(lambda x, y: (y[i] - (3, 2)[i]) ** 2, (0, 5), ineq=cap)

    return bq.Problem(bq.Level(lambda x, y: x**2 + (y[0] - 3) ** 2, (0, 5)), [firm(0), firm(1)])


@slow
def test_a_shared_constraint_has_one_price():
    """So y = (x + 1, x - 1) / 2. The leader would rather give all of x to the first."""
    problem = shared_cap(10.0)
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value == pytest.approx(5, abs=1e-8)
    assert_allclose(np.concatenate(bq.respond(problem, 3.0)), [2, 1], atol=1e-10)
    slopes = jax.jacrev(lambda x: jnp.concatenate(bq.respond(problem, x)))(3.0)
    assert_allclose(slopes, [0.5, 0.5], atol=1e-10)


@slow
def test_tolls_on_linear_followers_end_at_a_tie():
    def commuter(i, detour):
        return bq.Level(
            lambda x, y: x[0] * y[i][0] + detour * y[i][1],
            (np.zeros(2), np.inf),
            eq=lambda x, y: y[i].sum() - 1,
        )

    leader = bq.Level(lambda x, y: x[0] * sum(own[0] for own in y), (0, 10), maximize=True)
    result = bq.solve(bq.Problem(leader, [commuter(i, d) for i, d in enumerate([2.0, 5.0, 7.0])]))
    assert result.success
    assert result.upper_value == pytest.approx(10, abs=1e-7)


@slow
def test_an_optimum_on_the_edge_of_the_followers_feasible_set():
    def follower(i):
        return bq.Level(
            lambda x, y: (y[i] - y[1 - i] / 2) ** 2, (0, 1), ineq=lambda x, y: x @ x - y[i]
        )

    leader = bq.Level(lambda x, y: x[0] + 2 * x[1], (np.zeros(2), 3), maximize=True)
    problem = bq.Problem(leader, [follower(0), follower(1)])
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value == pytest.approx(5**0.5, abs=1e-7)
    beyond = replace(problem, upper=replace(leader, bounds=(np.ones(2), 3)))
    assert bq.solve(beyond, budget=bq.Budget(generations=40)).verified is False


@slow
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_units_and_infinite_bounds_change_nothing(unit):
    def firm(i):
        def profit(tax, q):
            return unit ** (i - 1) * q[i] * (100 - sum(q) / unit - 10 * (i + 1) - tax)

        return bq.Level(profit, (0, np.inf), maximize=True)

    state = bq.Level(lambda tax, q: tax * sum(q) / unit, (0, np.inf), maximize=True)
    result = bq.solve(bq.Problem(state, [firm(0), firm(1)]))
    assert result.success
    assert result.upper_value == pytest.approx(170**2 / 24, rel=1e-8)


def priced(count=6):
    def firm(i):
        def profit(tax, q, costs):
            return q[i]["made"] * (100 - sum(own["made"] for own in q) - costs[i] - tax)

        return bq.Level(profit, ({"made": 0}, {"made": 50}), maximize=True)

    def revenue(tax, q, _):
        return tax * sum(own["made"] for own in q)

    state = bq.Level(revenue, (0, 50), maximize=True)
    return bq.Problem(state, [firm(i) for i in range(count)], np.arange(1.0, 1 + count))


@slow
def test_respond_has_slopes_in_xu_and_params_under_jit():
    problem = priced()

    def outputs(tax, costs):
        return jnp.stack([q["made"] for q in bq.respond(replace(problem, params=costs), tax)])

    costs = problem.params
    assert_allclose(outputs(9.0, costs), (91 + costs.sum()) / 7 - costs, atol=1e-10)
    by_tax, by_costs = jax.jit(jax.jacrev(outputs, (0, 1)))(9.0, costs)
    assert_allclose(by_tax, -1 / 7, atol=1e-10)
    assert_allclose(by_costs, 1 / 7 - np.eye(6), atol=1e-10)


@slow
@pytest.mark.parametrize("x64", [True, False])
def test_solve_under_jit_and_vmap(x64):
    with jax.enable_x64(x64):
        problem, costs = priced(), np.array([[1.0] * 6, [4.0] * 6])
        found = jax.jit(jax.vmap(lambda c: bq.solve(replace(problem, params=c))))(costs)
    assert found.success.all()
    assert found.followers.gap.shape == (2, 6)
    assert_allclose(found.upper_value, 6 / 7 * np.array([49.5, 48]) ** 2, rtol=1e-6)


def test_a_firm_at_a_bound_does_not_move_with_the_tax(market):
    slopes = jax.jacfwd(lambda tax: jnp.concatenate(bq.respond(market, tax)))(41.25)
    assert_allclose(slopes, [0, -1 / 3, -1 / 3, 0], atol=1e-10)


def test_verify_finds_the_one_who_would_move(market):
    assert bq.verify(market, 41.25, [5, 16.25, 6.25, 0]).ok
    check = bq.verify(market, 41.25, [5, 17.25, 5.75, 0])
    assert not check.ok
    assert check.follower_gap == pytest.approx(0.75**2)
    assert_allclose(np.concatenate(check.xl), [5, 16.5, 5.75, 0], atol=1e-9)


def test_a_checkpoint_resumes_and_a_result_is_saved(market, tmp_path):
    file = tmp_path / "run.npz"
    assert not bq.solve(market, budget=bq.Budget(generations=1), checkpoint=file).success
    result, whole = bq.solve(market, checkpoint=file), bq.solve(market)
    assert (result.upper_value, result.evaluations) == (whole.upper_value, whole.evaluations)
    result.save(tmp_path / "result.npz")
    loaded = bq.Result.load(tmp_path / "result.npz", market)
    assert_allclose(loaded.xl, result.xl)
    assert_allclose(loaded.followers, result.followers)


@slow
def test_the_command_line_and_a_study(market, tmp_path, capsys):
    model = tmp_path / "market.py"
    model.write_text(
        f"import runpy\nproblem = runpy.run_path({str(SOURCE)!r})['four_firms']().problem"
    )
    assert main(["solve", f"{model}:problem", "--json", "--plot", str(tmp_path / "a.png")]) == 0
    assert json.loads(capsys.readouterr().out)["followers"]["value"][3] == 0
    rows = bq.study({"market": market}, seeds=2, out=tmp_path / "study").rows
    assert [row.upper_value for row in rows] == pytest.approx([165**2 / 24] * 2)


def second(objective=lambda x, y: y[1] ** 2, **options):
    return [
        bq.Level(lambda x, y: (y[0] - y[1]) ** 2, (0, 1)),
        bq.Level(objective, (0, 1), **options),
    ]


def kinked_loop(x, y):
    return jax.lax.scan(lambda c, _: (abs(jnp.sin(c) - x), None), y[1], length=3)[0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bq.Problem(ANY, []), "empty"),
        (lambda: bq.solve(bq.Problem(ANY, second(integer=True))), r"lower\[1\] level: integer"),
        (lambda: bq.Problem(ANY, second(solver=min)), "solver cannot"),
        (lambda: bq.solve(bq.Problem(ANY, second(), pessimistic=True)), "pessimistic cannot"),
        (lambda: bq.Problem(replace(ANY, multipliers=True), second()), "multipliers cannot"),
        (lambda: bq.solve(bq.Problem(ANY, second(lambda x, y: jnp.floor(y[1] - x)))), "rounding"),
        (lambda: bq.solve(bq.Problem(ANY, second(kinked_loop))), "inside a loop"),
        (lambda: bq.solve(bq.Problem(ANY, second(bq.black_box(lambda x, y: 0.0)))), "black_box"),
        (lambda: bq.solve(bq.Problem(ANY, second(lambda x, y: y[1][3]))), "index 3"),
        (
            lambda: bq.solve(
                bq.Problem(ANY, second(lambda x, y: y[1] * np.random.default_rng().random()))
            ),
            "random",
        ),
        (lambda: bq.solve(bq.Problem(ANY, second()), bq.BLEAQ(derivatives=False)), "derivatives"),
        (lambda: bq.solve(bq.Problem(ANY, second()), bq.Nested()), "several followers"),
        (lambda: bq.solve(bq.Problem(NOISY, second())), "noisy=True cannot"),
        (lambda: bq.verify(bq.Problem(ANY, second()), 0.0, [0.0]), "each of 2 followers"),
    ],
)
def test_what_is_not_supported_is_refused_before_compiling(call, words, compilations):
    with pytest.raises((ValueError, TypeError, IndexError), match=words):
        call()
    assert not compilations


@pytest.mark.parametrize("seed", range(20))
def test_degenerate_monotone_problems_are_solved(seed):
    """Mostly skew, as the conditions of an LP are, and with a planted solution."""
    rng, size = np.random.default_rng(seed), 12
    skew, root = rng.integers(-2, 3, (size, size)), rng.normal(size=(size, seed % 3))
    matrix, planted = skew - skew.T + root @ root.T, rng.integers(0, 3, size) / 2
    box = np.where(np.arange(size) % 4, 0, -np.inf), np.where(np.arange(size) % 3, 1, np.inf)
    offset = rng.integers(0, 2, size) * (1.0 * (planted == box[0]) - (planted == box[1]))
    known = complementarity.Point(planted, offset, matrix, np.zeros((size, 0)))
    end, done = complementarity.solve(known.tangent, known.tangent(np.ones(size)), box, bool)
    terms = known.tangent(end.w).terms
    assert done
    assert_allclose(np.clip(end.w - terms, *box), end.w, atol=1e-8)


@slow
def test_a_follower_that_runs_away_is_never_at_rest():
    followers = [bq.Level(lambda x, y: -y[0], (0, np.inf)), second()[1]]
    assert np.isnan(bq.respond(bq.Problem(ANY, followers), 0.5)).all()


@pytest.mark.parametrize("join", [jnp.concatenate, lambda y: jnp.stack(y).ravel(), jnp.hstack])
def test_a_batch_computes_what_each_of_its_members_does(join):
    weights, count = np.random.default_rng(0).uniform(size=(12, 24)), 12

    def follower(i):
        def cost(x, y, p):
            own = jnp.sum(y[i] ** (2.5 + i)) * p[i] + x[i] * y[i][1]
            return own + (weights[i] @ join(y)) * y[(i + 1) % count][0] + y[0][1] * join(y)[i + 3]

        rows = {"ineq": lambda x, y, p: y[i] - i, "eq": lambda x, y, p: y[i].sum() - p[-1]}
        return bq.Level(cost, (np.zeros(2), 1), **(rows if i % 2 else {}))

    leader = bq.Level(lambda x, y, p: x[0], (np.zeros(count), 1))
    problem = bq.Problem(leader, list(map(follower, range(count))), np.arange(count) + 1.0)
    model, x, y = read(problem), weights[0, :count], weights[1]
    point = x, list(y.reshape(count, 2)), problem.params
    wanted = [
        function(*point)
        for role in ("objective", "ineq", "eq")
        for function in (getattr(level, role) for level in problem.lower)
        if function
    ]
    assert len(model.kinds) == 2
    found = jax.jit(players.deviated)(None, model, np.hstack([x, y, y])[None])[0]
    assert_allclose(found, np.hstack(wanted), rtol=1e-12)


@slow
def test_an_equilibrium_that_few_starts_lead_to():
    """Five linear followers have many. The optimum is the best of the 243 pieces' QPs."""
    rng = np.random.default_rng(14)
    pulls = rng.normal(size=(5, 5)) * (1 - np.eye(5))
    pushes, offsets = rng.normal(size=(5, 2)), -pulls.sum(1) / 2 + 0.3 * rng.normal(size=5)
    near, wish, row = rng.normal(size=2), rng.uniform(size=5), rng.normal(size=5) / 2

    def cost(i, x, y):
        return y[i] * (pulls[i] @ jnp.concatenate(y) + pushes[i] @ x + offsets[i])

    leader = bq.Level(
        lambda x, y: 0.1 * jnp.sum((x - near) ** 2) + jnp.sum((jnp.concatenate(y) - wish) ** 2),
        (-np.ones(2), 1),
        ineq=lambda x, y: row @ jnp.concatenate(y) - 0.3,
    )
    result = bq.solve(bq.Problem(leader, [bq.Level(partial(cost, i), (0, 1)) for i in range(5)]))
    assert result.success
    assert result.upper_value == pytest.approx(0.7567273010810243, abs=1e-8)


@slow
def test_a_branch_is_followed_although_a_player_leaves_it_before_its_optimum():
    """The best equilibria are (y, 0, 1), up to the xu at which a concave player jumps."""
    bends, pushes = np.array([0.609, -0.437, -1.235]), np.array([1.249, -0.6, -1.362])
    pulls = np.array([[0, 1.428, 1.904], [0.743, 0, -0.298], [1.013, 1.492, 0]])
    costs = np.array([-2.514, 0.228, -0.346])
    weights, wanted = np.array([0.868, 0.383, 0.788]), np.array([0.453, 0.252, 0.678])

    def player(i):
        def cost(x, y):
            slope = pulls[i] @ jnp.concatenate(y) + costs[i] + pushes[i] * x
            return y[i] * (bends[i] / 2 * y[i] + slope)

        return bq.Level(cost, (0, 1))

    def loss(x, y):
        return 0.647 * (x[0] - 0.72) ** 2 + weights @ (jnp.concatenate(y) - wanted) ** 2

    game = bq.Problem(bq.Level(loss, (0, 1)), [player(i) for i in range(3)])
    results = bq.solve_many(game, seeds=4)
    # The first replies 0.609 y = 0.61 - 1.249 xu, and the second is then torn between 0 and 1.
    torn = (-0.437 / 2 - 0.298 + 0.228 + 0.743 * 0.61 / 0.609) / (0.6 + 0.743 * 1.249 / 0.609)
    assert results.success.all()
    assert_allclose(results.xu, torn, atol=1e-6)


def overtime(extra, count=2):
    """The first firm pays 30 more for each unit beyond its tenth, and makes just ten."""

    def firm(i):
        def profit(tax, q):
            margin = 100 - jnp.concatenate(q).sum() - tax - (20 if i else 10)
            return q[i] * margin - (0 if i else 30) * extra(q[i][0] - 10)

        return bq.Level(profit, (0, 60), maximize=True)

    state = bq.Level(lambda tax, q: tax * sum(q), (0, 100), maximize=True)
    return bq.Problem(state, [firm(i) for i in range(count)])


@slow
@pytest.mark.parametrize(
    "extra",
    [
        lambda over: (over + abs(over)) / 2,
        lambda over: jnp.clip(over, 0, np.inf),
        lambda over: jnp.max(jnp.array([2 * over - 9, 0, over])),
        lambda over: jnp.maximum((over + 10) ** 2 / 20 - 5, 0),
    ],
)
def test_an_equilibrium_on_a_kink(extra):
    problem = overtime(extra)
    result = bq.solve(problem)
    assert result.success
    assert result.upper_value == pytest.approx(1012.5, abs=1e-6)
    assert_allclose(np.concatenate(result.xl), [10, 12.5], atol=1e-4)
    assert bq.verify(problem, 45.0, [10, 12.5]).ok
    assert not bq.verify(problem, 45.0, [9, 13]).ok
    slopes = jax.jacfwd(lambda tax: jnp.concatenate(bq.respond(problem, tax)))(45.0)
    assert_allclose(slopes, [0, -0.5], atol=1e-9)


@slow
def test_kinks_in_a_batch():
    """The other five make (70 - tax) / 6 each, so the total is (410 - 5 tax) / 6."""
    result = bq.solve(overtime(jax.nn.relu, 6))
    assert result.success
    assert result.lower_solve.endswith("in 1 batch")
    assert result.upper_value == pytest.approx(41 * 205 / 6, abs=1e-6)


@slow
def test_a_kink_that_bends_the_wrong_way_and_is_slack():
    def firm(i):
        def profit(tax, q):
            return q[i] * (jnp.maximum(100 - sum(q), 0) - 10 * (i + 1) - tax)

        return bq.Level(profit, (0, 90), maximize=True)

    state = bq.Level(lambda tax, q: tax * sum(q), (0, 100), maximize=True)
    result = bq.solve(bq.Problem(state, [firm(0), firm(1)]))
    assert result.success
    assert result.upper_value == pytest.approx(170**2 / 24, abs=1e-6)


@slow
def test_a_kink_in_a_constraint():
    """The first goes to the corner (x, 0) of its diamond, and the second copies it."""
    first = bq.Level(
        lambda x, y: -2 * y[0][0] - y[0][1] * y[1][0] / 2,
        (-np.ones(2), 1),
        ineq=lambda x, y: abs(y[0]).sum() - x,
    )
    copier = bq.Level(lambda x, y: (y[1] - y[0][0]) ** 2, (0, 1))
    leader = bq.Level(lambda x, y: x**2 + (y[1] - 1) ** 2 + y[0][1], (0, 1))
    result = bq.solve(bq.Problem(leader, [first, copier]))
    assert result.success
    assert result.upper_value == pytest.approx(0.5, abs=1e-7)


def contest():
    skills = np.array([1.0, 0.9, 0.75])

    def rival(i):
        def payoff(prize, y):
            return prize * skills[i] * y[i] / (skills @ jnp.concatenate(y)) - y[i]

        return bq.Level(payoff, (0, np.inf), maximize=True)

    def worth(prize, y):
        return 6 * jnp.log1p(skills @ jnp.concatenate(y)) - prize

    host = bq.Level(worth, (0, 800), maximize=True)
    return bq.Problem(host, [rival(i) for i in range(3)]), 2 / np.sum(1 / skills)


@slow
def test_descents_in_a_contest_end_neither_early_nor_at_its_pole():
    problem, rate = contest()
    results = bq.solve_many(problem, seeds=2, budget=bq.Budget(generations=3))
    assert results.success.all()
    assert (results.optima.distinct == 1).all()
    assert_allclose(results.upper_value, 6 * np.log(6 * rate) - 6 + 1 / rate, atol=1e-8)


@slow
def test_every_loop_of_a_game_asks_whether_to_stop():
    problem, _ = contest()
    oracle, asked = Oracle(read(problem), Binder(), EvaluationCounter()), []

    def halted():
        asked.append(int(oracle.counter.counts[:2].sum()))

    with hosting():
        search = Hosted(oracle, None, halted, True)
        search.step(search.init(words_of(0), None, limits_of(None)))
    assert np.diff(asked).max() < 300


def test_pivots_stop_when_asked():
    problem = np.eye(3), -np.ones(3), (np.zeros(3), np.full(3, np.inf))
    assert_allclose(lemke.solve(*problem, lambda: False), 1)
    assert np.isnan(lemke.solve(*problem, lambda: True)).all()


def sharing(size, loss, **options):
    """The first shares out what the second chooses, which is 1, and does not care how."""
    first = bq.Level(
        lambda x, y: -y[0].sum(), (np.zeros(size), 1), ineq=lambda x, y: y[0].sum() - y[1]
    )
    other = bq.Level(lambda x, y: (y[1] - y[0].sum() / 2 - 0.5) ** 2, (0, 2))
    return bq.Problem(bq.Level(lambda x, y: x[0] + loss(y[0]), (0, 1), **options), [first, other])


@slow
@pytest.mark.parametrize("integer", [False, True])
def test_the_leader_gets_the_best_corner_of_a_followers_ties(integer):
    """Every corner is a local optimum, and the slope leads to the best only from near it."""

    def loss(shares):
        return shares[0] * (8 - 10 * shares[0]) - shares[1:] @ shares[1:]

    results = bq.solve_many(sharing(5, loss, integer=integer), seeds=2)
    assert results.success.all()
    assert_allclose(results.upper_value, -2, atol=1e-7)
    assert (results.worst_tie > -1.5).all()


@slow
def test_ties_go_to_the_leader_in_a_game_too_large_to_walk():
    costs = np.cos(np.arange(130.0))
    result = bq.solve(sharing(130, lambda shares: costs @ shares, integer=True))
    assert result.success
    assert result.upper_value == pytest.approx(costs.min(), abs=1e-7)
