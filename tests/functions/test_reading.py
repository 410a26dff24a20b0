"""Every call answers for the functions as they are now, however they are written."""

import dataclasses
import functools
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from stand_in import Sampler, bowl
from tiers import slow_among

import bleaq_jax as bq
from bleaq_jax.functions import hazards
from bleaq_jax.functions.reading import read

COST, SHIFT, SETTINGS = 1.0, np.zeros(1), SimpleNamespace(tax=0.0)


def margin(xu, xl):
    return 13 - COST - SHIFT[0] - SETTINGS.tax - xu[0] - xl[0]


def market(margin=margin):
    """With a margin of `a - xu - xl`, the leader earns a²/8 at xu = a/2 and xl = a/4."""
    return bq.Problem(
        bq.Level(lambda xu, xl: xu[0] * margin(xu, xl), ([0], [12]), maximize=True),
        bq.Level(lambda xu, xl: xl[0] * margin(xu, xl), ([0], [12]), maximize=True),
    )


@pytest.mark.parametrize("what", ["global", "array", "attribute"])
def test_every_call_sees_a_change(what, monkeypatch, tmp_path):
    module, problem = sys.modules[__name__], market()
    monkeypatch.setattr(module, "SHIFT", np.zeros(1))

    def answers(folder):
        study = bq.study({"market": problem}, seeds=1, out=tmp_path / folder, progress=False)
        return [
            bq.solve(problem).upper_value,
            bq.solve_many(problem, seeds=1).upper_value[0],
            study.rows[0].upper_value,
            bq.respond(problem, [4.0])[0],
            bq.verify(problem, [4.0], [4.0]).follower_gap,
        ]

    assert_allclose(answers("before"), [18, 18, 18, 4, 0], atol=1e-7)
    if what == "global":
        monkeypatch.setattr(module, "COST", 5.0)
    elif what == "array":
        SHIFT[0] = 4
    else:
        monkeypatch.setattr(SETTINGS, "tax", 4.0)
    assert_allclose(answers("after"), [8, 8, 8, 2, 4], atol=1e-7)


@dataclasses.dataclass
class Distance:
    """Unhashable, and its `==` compares arrays."""

    centre: np.ndarray

    def __call__(self, xu, xl, _):
        return jnp.sum((xu - self.centre) ** 2)

    def method(self, xu, xl, params):
        return self(xu, xl, params)


def distance(centre, xu, xl, params):
    return Distance(centre)(xu, xl, params)


def looped(centre):
    def function(xu, xl, _):
        return lax.scan(lambda total, x: (total + (x - centre[0]) ** 2, None), 0.0, xu)[0]

    return function


@pytest.mark.parametrize(
    "make",
    [
        Distance,
        lambda centre: Distance(centre).method,
        lambda centre: functools.partial(distance, centre),
        lambda centre: lambda xu, xl, _: jnp.sum((xu - int(centre[0])) ** 2),
        lambda centre: jax.jit(lambda xu, xl, _: jnp.sum((xu - float(centre[0])) ** 2)),
        looped,
    ],
    ids=["object", "method", "partial", "integer", "jit", "scan"],
)
def test_functions_that_differ_only_in_numbers_share_their_programs(make, compilations):
    for number in (3.0, 4.0, 5.0):
        compilations.clear()
        result = bq.solve(bowl(upper=make(np.full(2, number))), Sampler())
        assert result.upper_value == pytest.approx(np.sum((np.asarray(result.xu) - number) ** 2))
    assert not compilations


def test_an_edit_compiles_only_the_formula(compilations):
    bq.solve(bowl(), Sampler())
    compilations.clear()
    result = bq.solve(bowl(upper=lambda xu, xl, _: jnp.sinh(xu[0]) * xl[0]), Sampler())
    xu, xl = np.asarray(result.xu), np.asarray(result.xl)
    assert float(result.upper_value) == pytest.approx(np.sinh(xu[0]) * xl[0])
    assert len(compilations) == 1
    assert "advance" not in compilations[0]


def with_slope(factor):
    square = jax.custom_jvp(lambda y: y * y)
    square.defjvps(lambda dy, _, y: factor * y * dy)
    return bowl(lower=lambda xu, xl, _: square(xl[0]))


def test_a_changed_derivative_rule_is_another_formula():
    first, same, other = (read(with_slope(factor)).lower.formula for factor in (2.0, 2.0, 3.0))
    assert first == same != other


def checkpointed(d):
    step = jax.checkpoint(lambda total, _: (total + jnp.cosh(d) / 3, None))
    return lax.scan(step, 0.0, length=3)[0]


def with_jvp(d):
    function = jax.custom_jvp(lambda d: jnp.cosh(d))
    function.defjvps(lambda dd, _, d: jnp.sinh(d) * dd)
    return function(d)


def with_vjp(d):
    function = jax.custom_vjp(lambda d: jnp.cosh(d))
    function.defvjp(lambda d: (jnp.cosh(d), d), lambda d, g: (jnp.sinh(d) * g,))
    return function(d)


WRAPPERS = {
    "checkpoint in scan": checkpointed,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "jit": jax.jit(jnp.cosh),
    "barrier": lambda d: lax.fori_loop(0, 2, lambda _, t: lax.optimization_barrier(t), jnp.cosh(d)),
    "cond": lambda d: lax.cond(d > 0, jnp.cosh, lambda d: 1 + d * d, d),
    "while_loop": lambda d: lax.while_loop(
        lambda t: t[0] < 3, lambda t: (2 * t[0], t[1] + d * d), (1, 0.0)
    )[1],
}


@pytest.mark.parametrize("name", slow_among(WRAPPERS, "while_loop"))
def test_a_follower_may_use_jaxs_wrappers(name):
    upper = bq.Level(lambda xu, xl: (xu[0] - 1) ** 2 + (xl[0] - 3) ** 2, (-5, 5))
    lower = bq.Level(lambda xu, xl: WRAPPERS[name](xl[0] - xu[0]), (-5, 5))
    result = bq.solve(bq.Problem(upper, lower))
    assert result.success
    assert result.upper_value == pytest.approx(2, abs=1e-5)
    assert result.derivatives.lower == (name != "while_loop")


ONE_CORE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, bleaq_jax as bq
from stand_in import Sampler, bowl

box = bq.black_box(lambda xu, xl, table: table.mean() + xu[0])
with jax.enable_x64(True):
    result = bq.solve(bowl(np.full(50_000, 1 / 3), upper=box, lower=box), Sampler())
print(abs(result.upper_value - 1 / 3 - np.asarray(result.xu)[0]))
"""


@pytest.mark.slow
def test_a_black_box_with_large_params_on_one_core_in_a_float64_block(variables):
    command = [sys.executable, "-c", ONE_CORE]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-14


@pytest.mark.parametrize(
    ("objective", "cheap", "finite"),
    [
        (lambda x, y: jnp.sum((jnp.log(y) - x) ** 2), True, True),
        (lambda x, y: jnp.sum(jnp.sqrt(y)), True, False),
        (lambda x, y: jnp.sum(jnp.ones((500, 500)) * y), False, True),
        (lambda x, y: jax.lax.fori_loop(0, 9, lambda _, v: v * y[0], x[0]), False, False),
    ],
)
def test_only_guards_that_a_formula_does_not_need_are_dropped(objective, cheap, finite):
    level = bq.Level(objective, (0, 1))
    tape = read(bq.Problem(level, level)).lower.formula.tape
    assert (hazards.is_cheap(tape), hazards.has_finite_slopes(tape)) == (cheap, finite)


def ruled(function, factor, shorthand):
    own = jax.custom_jvp(function)
    if shorthand:
        own.defjvps(lambda dy, *_: factor * dy)
    else:
        own.defjvp(lambda y, dy: (function(*y), factor * dy[0]))
    return read(bowl(lower=lambda xu, xl, _: own(xl[0])))


@pytest.mark.parametrize("shorthand", [False, True])
@pytest.mark.parametrize("function", [jnp.ceil, jax.nn.relu, jax.jit(jax.nn.relu6), jnp.tanh])
def test_a_rule_on_a_function_of_jax_is_the_users_and_its_edit_is_seen(function, shorthand):
    xu, xl = np.zeros(2), np.full(1, 0.3)
    for factor in (2.0, 5.0):
        slopes = jax.jacfwd(ruled(function, factor, shorthand).outputs, 2)(1, xu, xl)
        assert slopes[0, 0] == factor


@pytest.mark.parametrize("function", [jax.nn.softplus, jax.nn.relu6, jax.scipy.special.logit])
def test_jaxs_own_rules_are_not_traced_again_at_every_call(function):
    for spelling in (function, jax.vmap(function)):
        model = read(bowl(lower=lambda xu, xl, _, f=spelling: f(xl).sum()))
        assert not model.lower.formula.tape.custom


def test_a_library_whose_name_begins_with_jax_is_not_jax():
    code = "def same(y): return y\ndef rule(y, dy): return y[0], dy[0]"
    library = {}
    exec(compile(code, f"{jax.__path__[0]}opt/module.py", "exec"), library)
    same = jax.custom_jvp(library["same"])
    same.defjvp(library["rule"])
    assert read(bowl(lower=lambda xu, xl, _: same(xl[0]))).lower.formula.tape.custom


def ridge(penalty):
    lower = bq.Level(lambda xu, xl: penalty(xl) - xu[0] * xl.sum(), (np.full((2, 2), -9), 9))
    return bq.Problem(bq.Level(lambda xu, xl: (xu[0] - 1) ** 2 + xl[0, 0], (-3, 3)), lower)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda y: jnp.linalg.norm(y) ** 2,
        lambda y: jnp.linalg.norm(y.ravel()) ** 2.0,
        lambda y: jnp.square(jnp.linalg.norm(y, axis=1, keepdims=True)).sum(),
    ],
)
def test_the_square_of_a_norm_is_a_quadratic(penalty):
    result = bq.solve(ridge(penalty))  # the follower answers xu / 2
    assert result.success
    assert result.structure == bq.Structure.QUADRATIC
    assert result.upper_value == pytest.approx(7 / 16)


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (lambda y: jnp.sqrt(y.sum()) ** 2, np.nan),
        (lambda y: (length := jnp.linalg.norm(y)) * length + length, 6),
    ],
)
def test_a_root_stays_where_it_matters(penalty, expected):
    assert_allclose(read(ridge(penalty)).outputs(1, np.zeros(1), -np.ones(4)), [expected])


def test_what_is_taken_for_differentiable_without_a_trial_has_a_hessian():
    def everything(xu, xl):
        smooth = jnp.expm1(xl) / jnp.sqrt(xu) + jax.lax.rsqrt(xl) ** xu + jax.nn.sigmoid(xl) ** 3
        kinked = jnp.where(xl < xu, jnp.maximum(xl, 1), jnp.minimum(jnp.tanh(xl), 1))
        return jnp.prod(jnp.exp(smooth)) + jnp.max(kinked) - jnp.min(kinked)

    level = bq.Level(everything, (np.ones(2), 2))
    model = read(bq.Problem(level, level))
    assert hazards.is_plainly_differentiable(model.lower.formula.tape)
    assert model.lower.formula.outline.differentiable
    xu, xl = np.array([1.5, 1.2]), np.array([1.3, 1.7])
    found = jax.jit(jax.hessian(lambda xl: model.outputs(1, xu, xl)[0]))(xl)
    np.testing.assert_allclose(found, jax.jit(jax.hessian(everything, 1))(xu, xl))
