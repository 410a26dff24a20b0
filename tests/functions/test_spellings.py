"""A follower is read as what it is, however it is written; and never as more than it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose

import bleaq_jax as bq
from bleaq_jax import Structure
from bleaq_jax.follower.kinds import structure_in
from bleaq_jax.functions import tapes
from bleaq_jax.functions.lifting import lifted, owners_of
from bleaq_jax.functions.obstacles import obstacle_in
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.structure import degrees_of

A = np.array([[3.0, 1, 0], [1, 4, -1], [0, -1, 2]])
B, SELL = np.array([0.5, -1, 2]), np.array([0.1, 0.2, 0.3])
X = np.array([0.7, 1.3])
BCOO, BCSR = sparse.BCOO.fromdense(A), sparse.BCSR.fromdense(A)
# With entries at each switch below, and on both sides of it.
POINTS = np.array([[0, 1, -1], [0.5, -0.5, 2.5], [-3, 1.345, 0.7], [0.2, -0.1, 7], [-2, -2, 0]])


def model_of(function):
    lower = bq.Level(lambda x, y: jnp.sum(function(x, y)), (np.full(3, -9.0), 9))
    return read(bq.Problem(bq.Level(lambda x, y: y[0], ([0, 0], 2)), lower))


def assert_read(function, structure):
    model = model_of(function)
    assert structure_in(model) == structure
    for y in jnp.asarray(POINTS):
        assert_allclose(model.outputs(1, X, y)[0], jnp.sum(function(X, y)), 1e-13, 1e-13)
    return model


def huber(r, delta):
    return jnp.where(jnp.abs(r) <= delta, 0.5 * r**2, delta * jnp.abs(r) - 0.5 * delta**2)


def counted(y):
    return lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, A @ c[1]), (1, y))[1]


LINEAR = {
    "BCOO": lambda x, y: BCOO @ y,
    "BCSR": lambda x, y: BCSR @ y,
    "convolve": lambda x, y: jnp.convolve(y, B),
    "a kernel from xu": lambda x, y: jnp.convolve(y, jnp.exp(x)),
    "fft": lambda x, y: jnp.fft.irfft(jnp.fft.rfft(y) * (1 + 2j), 3),
    "solve": lambda x, y: jnp.linalg.solve(A, y),
    "solve with xu": lambda x, y: jnp.linalg.solve(A + x[0], y),
    "cho_solve": lambda x, y: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(A), y),
    "segment_sum": lambda x, y: jax.ops.segment_sum(y, np.array([0, 1, 0]), 2),
    "subtract at": lambda x, y: y.at[np.array([0, 0])].subtract(y[1:]),
    "window": lambda x, y: lax.reduce_window(y, 0.0, lax.add, (2,), (1,), "VALID"),
    "cumsum": lambda x, y: jnp.cumsum(y),
    "checkpoint": lambda x, y: jax.checkpoint(lambda v: jnp.einsum("ij,j", A, v))(y),
    "a counted while_loop": lambda x, y: counted(y),
}
QUADRATIC = {
    "convolved with itself": lambda x, y: jnp.convolve(y, y),
    "a form with an inverse": lambda x, y: y @ jnp.linalg.solve(A, y),
    "a length squared": lambda x, y: jnp.sqrt(y @ y) ** 2,
    "abs squared": lambda x, y: jnp.abs(y - x[0]) ** 2,
    "a spectrum": lambda x, y: jnp.abs(jnp.fft.fft(y)) ** 2,
}
KINKED = {
    "abs": lambda x, y: jnp.where(y > 0, y, -y),
    "max": lambda x, y: jnp.where(A @ y > B, A @ y, B),
    "min": lambda x, y: -jnp.where(y[0] <= y[1], y[0], y[1]),
    "relu": lambda x, y: jnp.where(y - x[0] < 0, 0, y - x[0]),
    "hinge": lambda x, y: jnp.where(B * y < 1, 1 - B * y, 0.0),
    "sign": lambda x, y: jnp.sign(y) * y,
    "a sign by where": lambda x, y: jnp.where(y >= 0, 1, -1) * y,
    "mask": lambda x, y: (y > 1) * (y - 1),
    "two prices": lambda x, y: jnp.where(y > 0, x[1], SELL) * y,
    "pinball": lambda x, y: (y - B) * (0.9 - (y - B < 0)),
    "tiers": lambda x, y: jnp.where(y > 1, 3 * y - 2, jnp.where(y > 0, y, 0)),
    "leaky_relu": lambda x, y: jax.nn.leaky_relu(y),
    "cond": lambda x, y: lax.cond(y[0] > 0, lambda: 2 * y[0], lambda: -y[0]),
    "cond under vmap": lambda x, y: jax.vmap(
        lambda v: lax.cond(v > 0, jnp.positive, jnp.negative, v)
    )(y),
    "signs times values": lambda x, y: jnp.sign(y) @ y,
    "norm": lambda x, y: jnp.linalg.norm(A @ y, np.inf),
    "in a checkpoint": lambda x, y: jax.checkpoint(jnp.abs)(y),
    "in a loop backwards": lambda x, y: (
        B**2 * lax.scan(lambda s, v: (s / 2 + v, abs(s)), x[0], y, reverse=True)[1]
    ),
    "in a loop": lambda x, y: lax.scan(lambda s, v: (s + v, jnp.abs(s + v)), 0.0, y)[1],
}
CURVED = {
    "huber": lambda x, y: huber(y, 1.345),
    "huber of residuals": lambda x, y: huber(A @ y - B, x[0]),
    "a wide huber": lambda x, y: huber(y, 1e6),
    "squared hinge": lambda x, y: jnp.where(y < 1, (1 - y) ** 2, 0),
    "expectile": lambda x, y: jnp.where(y > B, 0.9, 0.1) * (y - B) ** 2,
}
NEITHER = {
    "a loop that xl ends": lambda x, y: lax.while_loop(lambda v: v > 1, lambda v: v - 1, y[0]),
    "a branch that jumps": lambda x, y: lax.cond(y[0] > 0, lambda: y[1], lambda: y[0]),
    "a stopped gradient": lambda x, y: jnp.where(y > 0, lax.stop_gradient(y), 0),
    "a jump": lambda x, y: jnp.where(y > 0, y + 1e-20, 0),
    "a fixed charge": lambda x, y: jnp.where(y > 0, y + x[0], 0),
    "another threshold": lambda x, y: jnp.where(y > 1, y, -y),
    "another entry": lambda x, y: jnp.where(y[0] > 0, y[1], 0),
    "another order": lambda x, y: jnp.where(y > 0, y[::-1], 0),
    "another axis": lambda x, y: jnp.where(y[:, None] > 0, y[None, :], 0),
    "a mask along another axis": lambda x, y: (y > 0)[:, None] * y[None, :],
    "other data": lambda x, y: jnp.where(y > B, y, SELL),
    "other complex data": lambda x, y: jnp.where((y * 2j).imag > 1, (y * 3j).imag, 1),
    "a hole": lambda x, y: jnp.sign(y) ** 2 * (y + 1),
    "a point counted twice": lambda x, y: (y >= 1) * y + (y <= 1) * y,
    "a huber that jumps": lambda x, y: jnp.where(abs(y) < 1, y**2, abs(y) - 0.5),
    "a tier that jumps": lambda x, y: jnp.where(y > -1, 3 * y + 2, jnp.where(y > -2, y, 0)),
    "a guard against NaN": lambda x, y: jnp.where(y > 0, y * jnp.log(y), 0),
    "a guard in xu": lambda x, y: jnp.where(y > 8, (y - 8) * jnp.sqrt(x[0] - 1), 0),
    "rounding": lambda x, y: lax.reduce_precision(y, 5, 3),
    "fewer digits": lambda x, y: y.astype(jnp.complex64).real,
    "a modulus": lambda x, y: jnp.abs(jnp.fft.fft(y)),
    "a matrix from xl": lambda x, y: jnp.linalg.solve(A + jnp.diag(y) / 9, B),
    "a triangle from xl": lambda x, y: jax.scipy.linalg.solve_triangular(A + y / 9, B),
    "an early stop": lambda x, y: cg(lambda v: A @ v, y, maxiter=1)[0],
    "pooling": lambda x, y: lax.reduce_window(y, -np.inf, lax.max, (2,), (1,), "VALID"),
    "cummax": lambda x, y: lax.cummax(y),
    "floor": lambda x, y: jnp.floor(y),
    "a product at": lambda x, y: y.at[:2].multiply(y[1:] ** 2),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_operations(name):
    assert_read(LINEAR[name], Structure.LINEAR)


@pytest.mark.parametrize("name", QUADRATIC)
def test_quadratic_operations(name):
    assert_read(QUADRATIC[name], Structure.QUADRATIC)


@pytest.mark.parametrize("name", KINKED | CURVED)
def test_a_continuous_switch_is_a_kink_whose_slack_wants_to_be_tight(name):
    structure = Structure.PIECEWISE_LINEAR if name in KINKED else Structure.PIECEWISE_QUADRATIC
    model = assert_read((KINKED | CURVED)[name], structure)
    formula = model.lower.formula
    found, y = degrees_of(formula), jnp.asarray(POINTS[1])
    assert found.continuous
    value, gaps, slacks = lifted(formula, found.kinks, model.data(1), X, y, None)
    widest = np.full(slacks.size, -np.inf)
    np.maximum.at(widest, owners_of(formula, found.kinks), np.asarray(gaps))
    assert_allclose(widest, 0)
    for move in np.vstack([np.eye(slacks.size), -np.eye(slacks.size)]) / 8:
        moved = lifted(formula, found.kinks, model.data(1), X, y, slacks + move)
        assert moved.gaps.max() > 0 or moved.outputs[0] >= value[0] - 1e-12


@pytest.mark.parametrize("name", NEITHER)
def test_what_only_looks_so_stays_general_and_is_named(name):
    assert obstacle_in(assert_read(NEITHER[name], Structure.GENERAL))


@pytest.mark.parametrize(
    "function", [lambda x, y: lax.clamp(-1.0, y, x[0]), lambda x, y: jax.nn.hard_tanh(y)]
)
def test_a_clip_has_two_kinks(function):
    model = assert_read(function, Structure.PIECEWISE_LINEAR)
    assert len(degrees_of(model.lower.formula).kinks) == 2


def random_switch(rng, depth):
    """From few parts, so that the cases often agree, and often just fail to."""
    leaves = [lambda x, y: y, lambda x, y: y, lambda x, y: y - 1, lambda x, y: y[::-1]]
    leaves += [lambda x, y: 0.0, lambda x, y: 0.0, lambda x, y: 1.0, lambda x, y: x[0]]
    if not depth:
        return leaves[rng.integers(len(leaves))]
    a, b, c = (random_switch(rng, rng.integers(depth)) for _ in range(3))
    compare = (jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal)[rng.integers(4)]
    rules = [
        lambda a, b, c: jnp.where(compare(a, b), a, c),
        lambda a, b, c: jnp.where(compare(a, b), c * (a - b), 0),
        lambda a, b, c: jnp.where(compare(a, b), a * a + c, b * a + c),
        lambda a, b, c: jnp.where(compare(jnp.abs(a), b), a * a, b * c),
        lambda a, b, c: jnp.where(compare(a, 1), 2 * a - 1, jnp.maximum(a, b)),
        lambda a, b, c: jnp.sign(a) * b + compare(a, 0) * c,
        lambda a, b, c: jnp.minimum(a, b) - c,
    ]
    rule = rules[rng.integers(len(rules))]
    return lambda x, y: rule(*(jnp.asarray(part(x, y)) for part in (a, b, c)))


@pytest.mark.slow
def test_no_respelling_changes_a_value():
    rng, x, respelt = np.random.default_rng(0), jnp.asarray(X), 0
    for _ in range(60):
        function = random_switch(rng, 3)
        closed = jax.make_jaxpr(function)(x, jnp.zeros(POINTS.size))
        tape, constants = tapes.record(closed)
        names = {step.primitive.name for step in tape.body.steps}
        respelt += "select_n" in str(closed) and "select_n" not in names
        y = jnp.ravel(POINTS)
        (found,) = tapes.replay(tape.body, tapes.slots_of(tape, constants), [x, y])
        assert_allclose(found, function(x, y), 1e-12, 1e-12)
    assert respelt > 5


IDLE = {  # each with data that belong to a case which the second entry of `y` does not take
    "tier": (lambda y, c: jnp.where(y < c, y, c + 2 * (y - c)), [1e20, np.inf]),
    "tier behind": (lambda y, c: jnp.where(y > -c, 3 * y, 2 * (y + c) - 3 * c), [1e20, np.inf]),
    "price": (lambda y, c: jnp.where(y < 0, -c, 1.1) * y, [1e12, 1e18, np.inf]),
    "huber": (huber, [1e18, np.inf]),
    "missing": (lambda y, c: jnp.where(y > c, y - c, 0), [np.nan]),
    "logarithm": (lambda y, c: jnp.where(y < 0, y * jnp.log(c), 0), [0]),
}


def with_data(function, data):
    lower = bq.Level(lambda x, y, c: jnp.sum(function(y, c)), (np.full(2, -9.0), 9))
    return bq.Problem(bq.Level(lambda x, y, c: y[0], (0, 1)), lower, data)


@pytest.mark.parametrize("name", IDLE)
def test_an_idle_case_changes_no_value(name):
    (function, extremes), y, tame = IDLE[name], jnp.array([2.1, 3.3]), np.array([1.5, 2.5])
    assert structure_in(read(with_data(function, tame))) != Structure.GENERAL

    def value(data):
        return read(with_data(function, data)).outputs(1, X[:1], y)[0]

    for data in (np.array([1.5, extreme]) for extreme in extremes):
        many = read(with_data(function, tame), batch=[np.stack([tame, data])])
        found = (
            value(data),
            jax.jit(value)(data),
            many._replace(params=(data,)).outputs(1, X[:1], y)[0],
        )
        assert_allclose(found, jnp.sum(function(y, data)), 1e-13)


def test_traced_data_that_both_cases_use_hide_no_kink():
    def has_kinks(data):
        model = read(with_data(lambda y, c: huber(y - c, 1.345), data))
        return degrees_of(model.lower.formula).continuous

    assert jax.jit(has_kinks)(np.ones(2))


def test_a_prohibitive_price_in_a_later_set_of_params_changes_no_answer():
    problem = with_data(lambda y, c: IDLE["price"][0](y, c) + (y - 3) ** 2, np.ones(2))
    results = bq.solve_many(problem, seeds=1, params=np.array([[2, 2], [2, 1e18]]))
    assert results.certified.all()
    assert_allclose(results.xl, 2.45)


def test_a_clamp_has_a_subgradient_where_it_meets_its_limit():
    """JAX's own is 0 there, which a certificate would take for a minimum."""
    model = model_of(lambda x, y: lax.clamp(y[0], y[1], 100.0))
    slopes = jax.grad(lambda y: model.outputs(1, X, y)[0])(jnp.zeros(3))
    assert_allclose(slopes, [0.5, 0.5, 0])


def test_a_matrix_that_depends_on_xu_is_not_taken_as_fixed():
    for name in ("a kernel from xu", "solve with xu"):
        assert degrees_of(model_of(LINEAR[name]).lower.formula).degrees[0, 1] > 1
    assert degrees_of(model_of(LINEAR["solve"]).lower.formula).degrees[0, 1] == 0


def test_a_linear_solve_is_no_black_box():
    assert not model_of(LINEAR["solve"]).calls_python


def test_new_numbers_are_read_afresh():
    def charged(fee):
        return model_of(lambda x, y: jnp.where(y > 1, y, fee))

    found = [structure_in(charged(fee)) for fee in (1.0, 0.5, 1.0)]
    assert found == [Structure.PIECEWISE_LINEAR, Structure.GENERAL, Structure.PIECEWISE_LINEAR]


def test_a_huber_centre_is_certified():
    """The centre of 0, 0 and 9 is at half of `delta`."""
    lower = bq.Level(lambda x, y: huber(y[0] - np.array([0, 0, 9]), x[0]).sum(), (-9, 9))
    result = bq.solve(bq.Problem(bq.Level(lambda x, y: (y[0] - 0.8) ** 2, (0.1, 3)), lower))
    assert (result.success, result.certified) == (True, True)
    assert_allclose([result.xu[0], result.xl[0]], [1.6, 0.8], atol=1e-6)


def test_a_limit_on_abs_keeps_its_multipliers():
    """The limit holds the first variable 1 short of `xu`, and leaves the second alone."""
    lower = bq.Level(
        lambda x, y: (y[0] - x[0]) ** 2 + (y[1] + 0.25) ** 2,
        (np.full(2, -9), 9),
        lambda x, y: jnp.abs(y) - 1,
    )
    result = bq.solve(bq.Problem(bq.Level(lambda x, y: (x[0] - 2) ** 2 - y[0], (-3, 3)), lower))
    assert (result.success, result.certified) == (True, True)
    assert_allclose([*result.xl, *result.multipliers.ineq], [1, -0.25, 2, 0], atol=1e-7)
