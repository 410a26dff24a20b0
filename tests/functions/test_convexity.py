"""What is proved convex, what never is, and that the proof follows the data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy import special

import bleaq_jax as bq
from bleaq_jax.functions.convexity import _read, convex_at, proof_of
from bleaq_jax.functions.reading import read

RNG = np.random.default_rng(0)
A, C = RNG.normal(size=(4, 3)), np.array([0.2, 0.3, 0.5])
COVARIANCE, SINGULAR = A.T @ A, A[:2].T @ A[:2]
SADDLE = COVARIANCE - 1.0001 * np.linalg.eigvalsh(COVARIANCE)[0] * np.eye(3)
SPARSE = sparse.BCOO.fromdense(np.array([[1.0, 0, 2], [0, 3, 0], [0, 1, 1]]))
CORNER = np.outer([1.0, 0, 0], [0, 1, 0])
ALL, PLUS, UNIT, AROUND = (-np.inf, np.inf), (0, np.inf), (0, 1), (-2, 2)


def model_of(objective, box=AROUND, leader=(1, 2), params=None, **more):
    lower = bq.Level(lambda *z: jnp.sum(objective(*z)), (np.full(3, box[0]), box[1]), **more)
    upper = bq.Level(lambda x, y, *_: x[0], (np.full(1, leader[0]), leader[1]))
    return read(bq.Problem(upper, lower, params=params), derivatives=False)


def rule_of_its_own(wrap):
    function = wrap(lambda y: y**2)
    if wrap is jax.custom_jvp:
        function.defjvp(lambda y, dy: (y[0] ** 2, -dy[0]))
    else:
        function.defvjp(lambda y: (y**2, None), lambda _, g: (-g,))
    return lambda x, y: function(y)


def running(step, y, length):
    return lax.fori_loop(0, length, lambda i, total: step(total, y[i % 3]), 0.0)


CONVEX = {
    "exp": (lambda x, y: jnp.exp(A @ y) + jnp.expm1(y[0]) + 2 ** y[1] + jnp.exp2(y[2]), ALL),
    "log beyond its domain": (lambda x, y: -jnp.log(1 - y @ y) - jnp.log1p(x * y), ALL),
    "powers": (lambda x, y: y**3 + y**1.5 - y**C + 1 / y + y**x - jnp.cbrt(y), PLUS),
    "roots": (lambda x, y: lax.rsqrt(y) - jnp.sqrt(y), AROUND),
    "even powers": (lambda x, y: (y - x) ** 4 + y**6.0 + jnp.abs(y) ** 3 + jnp.cosh(y), ALL),
    "kinks": (lambda x, y: jax.nn.relu(y) ** 2 + jnp.max(y**2) - jnp.min(y), ALL),
    "logsumexp": (lambda x, y: jax.nn.logsumexp(jnp.outer(y**2, C), 1), ALL),
    "logsumexp by hand": (lambda x, y: jnp.log(C @ jnp.exp(y)) + jnp.log(1 + jnp.exp(y)), ALL),
    "softplus": (lambda x, y: jax.nn.softplus(y) - jax.nn.log_sigmoid(y), ALL),
    "logaddexp": (lambda x, y: jnp.logaddexp(y, y[0] ** 2) + jnp.logaddexp2(0, y), ALL),
    "log_softmax": (lambda x, y: -jax.nn.log_softmax(A * y, 0), ALL),
    "entropy": (lambda x, y: special.xlogy(y, y) - special.entr(y) + y @ jnp.log(y), UNIT),
    "entr with its guard": (lambda x, y: -special.entr(A @ y), ALL),
    "y log y": (lambda x, y: 0.01 * y * (jnp.log2(y / x) - 1) + y[0] * jnp.log(y[0]), PLUS),
    "shifted": (lambda x, y: (y + x) * jnp.log(y + x) + (1 - y) * jnp.log1p(-y), UNIT),
    "guarded log": (lambda x, y: y * jnp.log(y + 1e-12) - special.xlog1py(C, y), PLUS),
    "rel_entr": (lambda x, y: special.rel_entr(y, C) + special.kl_div(C, y), (1e-9, 1)),
    "entropy of a root": (lambda x, y: special.rel_entr(C - 0.2, jnp.sqrt(y)), (1e-3, 1)),
    "polyval": (lambda x, y: jnp.polyval(np.array([1.0, 0, 3, -2, 1]), y), AROUND),
    "other axes": (lambda x, y: jax.vmap(jnp.logaddexp, (1, None))(A.T * y[0], y), ALL),
    "joint entropy": (lambda x, y: special.kl_div(y, y[0]) + y * jnp.log(y / y[1]), (1e-9, 1)),
    "norms": (lambda x, y: sum(jnp.linalg.norm(A @ y - x, p) for p in (1, 2, 3, np.inf)), ALL),
    "cone": (lambda x, y: jnp.sqrt(y[1] ** 2 + y[2] * y[2] + 1) - y[0], ALL),
    "volatility": (lambda x, y: jnp.sqrt((y - C) @ SINGULAR @ (y - C)), ALL),
    "square over linear": (lambda x, y: (y[1:] @ y[1:]) / y[0], PLUS),
    "cross entropy": (lambda x, y: optax.sigmoid_binary_cross_entropy(y, C), ALL),
    "softmax loss": (lambda x, y: x * optax.softmax_cross_entropy(A * y, C[None]), ALL),
    "labels": (
        lambda x, y: optax.softmax_cross_entropy_with_integer_labels(A * y, np.array([0, 2, 1, 1])),
        ALL,
    ),
    "huber": (lambda x, y: optax.huber_loss(y, C) + optax.huber_loss(y, delta=x[0]), ALL),
    "losses": (lambda x, y: optax.l2_loss(y, C) + optax.hinge_loss(y, C) + optax.log_cosh(y), ALL),
    "weights": (lambda x, y: (x - 1) * y**2 + jax.nn.sigmoid(-x) * jnp.exp(y) + y**4 / x, ALL),
    "form": (lambda x, y: x * (y @ SINGULAR @ y) + jnp.exp(y), ALL),
    "form with weights": (lambda x, y: y @ (SADDLE + x * np.eye(3)) @ y, ALL),
    "products": (lambda x, y: y[0] ** 2 + y[0] * y[1] + jnp.exp(y[2]) + y[1] * (y[1] - x), ALL),
    "variance": (lambda x, y: jnp.var(y) + jnp.std(y), ALL),
    "road": (lambda x, y: (flow := SPARSE @ y) @ (C + 0.15 * (flow / (C + x)) ** 4), PLUS),
    "queue": (lambda x, y: y / (x + 1 - y) - y / (x + y), UNIT),
    "Cobb-Douglas": (lambda x, y: -x * y[0] ** 0.3 * y[1] ** 0.7 - jnp.sqrt(y[1] * y[2]), PLUS),
    "one variable": (lambda x, y: y**2 + jnp.sin(y) + y * jnp.exp(y), AROUND),
    "barrier": (lambda x, y: jnp.where(y > 0, -jnp.log(y), np.inf), ALL),
    "a choice by xu": (lambda x, y: lax.cond(x[0] > 1.5, jnp.exp, jnp.square, y), ALL),
    "an index from xu": (lambda x, y: jnp.exp(y)[x.astype(int)], ALL),
    "entries": (lambda x, y: jnp.stack([y**2, -(y**2)]).ravel()[np.array([2, 0, -4])], ALL),
    "scatter": (lambda x, y: jnp.zeros(2).at[np.array([0, 0, 1])].add(y) ** 3, PLUS),
    "overwritten": (lambda x, y: (-(y**2)).at[:2].set(jnp.cumsum(jnp.exp(y))[1:])[:2], ALL),
    "convolution": (lambda x, y: jnp.exp(jnp.convolve(y, C) + jnp.fft.fft(y).real[1]), ALL),
    "short loop": (lambda x, y: running(lambda s, v: s + v, y, 5) ** 3, PLUS),
    "long loop": (lambda x, y: running(lambda s, v: 0.9 * s + jnp.exp(v), y, 500) ** 2, ALL),
    "solve": (lambda x, y: y @ jnp.linalg.solve(COVARIANCE, y), ALL),
    "inverse": (lambda x, y: y @ jnp.linalg.inv(COVARIANCE) @ y, ALL),
    "likelihood": (lambda x, y: -jnp.log(jax.nn.sigmoid(y)) - jnp.log(y[0] * y[1] ** 3), PLUS),
    "Huber by cases": (lambda x, y: jnp.where(abs(y) < 1, y**2 / 2, abs(y) - 0.5), ALL),
    "checkpoint": (lambda x, y: jax.checkpoint(jnp.exp)(y), ALL),
}
NOT_CONVEX = {
    "cube": (lambda x, y: y**3, (-1e-30, 1)),
    "square of a convex function": (lambda x, y: (y**2 - 1) ** 2, AROUND),
    "weight whose sign changes": (lambda x, y: (x - 1.001) * jnp.exp(y), AROUND),
    "minimum": (lambda x, y: jnp.minimum((y - 1) ** 2, (y + 1) ** 2), AROUND),
    "minimum of lines": (lambda x, y: jnp.minimum(y, -y), AROUND),
    "jump": (lambda x, y: jnp.where(y > 0, y**2 + 1, y**2), AROUND),
    "jump at the edge": (lambda x, y: jnp.where(y > 0, y + 1, 0), UNIT),
    "jump through NaN": (lambda x, y: jnp.where(jnp.sqrt(y) >= -1, y, 5.0), AROUND),
    "saddle": (lambda x, y: y @ SADDLE @ y, AROUND),
    "saddle in other units": (lambda x, y: 1e20 * y[0] ** 2 + y[1] * y[2] * 1e-20, AROUND),
    "root of a form with an offset": (lambda x, y: jnp.sqrt(y @ COVARIANCE @ y - 1), AROUND),
    "half norm": (lambda x, y: jnp.linalg.norm(y, 0.5), AROUND),
    "pole": (lambda x, y: 1 / y**2, AROUND),
    "two domains": (lambda x, y: -jnp.log(y**2 - 1), AROUND),
    "power with two domains": (lambda x, y: (y**2 - 1) ** 1.5, AROUND),
    "increasing returns": (lambda x, y: -(y[0] ** 0.5) * y[1] ** 0.6, PLUS),
    "curvature that underflows": (lambda x, y: jnp.log(y), (1e200, 1e300)),
    "overflow": (lambda x, y: jnp.exp(y) - jnp.exp(2 * y), (800, 900)),
    "whole numbers": (lambda x, y: y.astype(int) * 1.0, AROUND),
    "whole numbers that wrap": (lambda x, y: (x.astype(jnp.int8) * 100) * y**2, AROUND),
    "fewer digits": (lambda x, y: y.astype(jnp.float32), AROUND),
    "reduce_precision": (lambda x, y: lax.reduce_precision(y, 5, 2), AROUND),
    "NaN weight": (lambda x, y: np.array([1, np.nan, 1]) * y**2, AROUND),
    "Huber's slope falls": (
        lambda x, y: (q := jnp.minimum(abs(y), 1)) ** 2 + 1.9 * (abs(y) - q),
        AROUND,
    ),
    "shift that does not cancel": (
        lambda x, y: jnp.log(jnp.exp(A * y - jnp.sin(y)[None]).sum(0)) + jnp.sin(y)[::-1],
        AROUND,
    ),
    "kl_div of a root": (lambda x, y: special.kl_div(C, jnp.sqrt(y)), (1e-3, 9)),
    "paired along other axes": (
        lambda x, y: jax.vmap(jnp.logaddexp, (1, None))(CORNER * -(y[0] ** 2), C)[1, 0],
        AROUND,
    ),
    "softmax": (lambda x, y: jax.nn.softmax(y)[0], AROUND),
    "long loop": (lambda x, y: running(lambda s, v: v**2 - s, y, 500), AROUND),
    "apply": (lambda x, y: y.at[0].apply(jnp.sin), AROUND),
    # These are convex, but JAX's gradient is finite and no subgradient.
    "stop_gradient": (lambda x, y: lax.stop_gradient(y) ** 2, AROUND),
    "custom_jvp": (rule_of_its_own(jax.custom_jvp), AROUND),
    "custom_vjp": (rule_of_its_own(jax.custom_vjp), AROUND),
    "guard at zero": (lambda x, y: special.rel_entr(y, C), UNIT),
    "abs at zero": (lambda x, y: -jnp.abs(y), (-1, 0)),
    "tie at the edge": (lambda x, y: -jnp.maximum(y, 0), UNIT),
}


@pytest.mark.parametrize("name", CONVEX)
def test_proved(name):
    assert proof_of(model_of(*CONVEX[name])) == (True, "")


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_never_proved(name):
    model = model_of(*NOT_CONVEX[name])
    for proof in (proof_of(model), proof_of(model, lifted=True)):
        assert not proof.convex
        assert proof.obstacle.endswith("in the objective")


@pytest.mark.parametrize(
    ("rows", "obstacle"),
    [
        ({"ineq": lambda x, y: [y @ y - x, jnp.exp(y)], "eq": lambda x, y: x * y[0] - 1}, ""),
        ({"ineq": lambda x, y: 1 - y @ y}, "a square with a weight that may be negative in ineq"),
        (
            {"ineq": lambda x, y: jnp.sum(y[1:] ** 2) - y[0] ** 2},
            "a square with a weight that may be negative in ineq",
        ),
        ({"ineq": lambda x, y: jnp.log1p(y)}, "`log1p` that is concave in ineq"),
        ({"ineq": lambda x, y: y @ y, "eq": lambda x, y: jnp.exp(y) - 2}, "`exp` in eq"),
        ({"maximize": True}, "a square with a weight that may be negative in the objective"),
        ({"integer": True}, "whole numbers at the lower level"),
    ],
)
def test_rows_and_obstacles(rows, obstacle):
    assert proof_of(model_of(lambda x, y: y**2, (0, 2), **rows)) == (not obstacle, obstacle)


ROWS = np.array([[2, 0], [1, 1]])
LINEAR = {
    "pad": lambda z: lax.pad(z, z[0, 1], [(1, -1, 1), (-1, 2, 0)]),
    "moves": lambda z: jnp.tile(jnp.roll(z.T[::-1, 1::2], 1), 2) - jnp.split(z, [1])[0].sum(),
    "cumsum": lambda z: lax.cumsum(z, 1, reverse=True),
    "gather": lambda z: z[ROWS, 1:] + z[1, ROWS][..., None] + z.at[9].get(mode="clip")[0],
    "take_along_axis": lambda z: jnp.take_along_axis(z[1:3], ROWS, 1),
    "scatter": lambda z: z.at[ROWS, 1:].add(z[0, 1:]).at[:, np.array([2, 0])].set(-z[:, :2]),
    "segments": lambda z: jax.ops.segment_sum(z, np.array([1, 7, 1, 0]), 3),
    "batched scatter": lambda z: jax.vmap(lambda row, i: row.at[i].add(row[0]))(z[:2], ROWS),
    "window": lambda z: lax.dynamic_update_slice(z, lax.dynamic_slice(z, (3, 0), (2, 2)), (0, 1)),
    "products": lambda z: jnp.einsum("ij,ik->ikj", z, A) + jnp.einsum("ik,ij->ikj", A, z) @ SADDLE,
    "of two terms": lambda z: jnp.einsum("ij,ik->kj", z, z[::-1]) + jnp.einsum("ij,ij->j", z, z),
    "sparse": lambda z: (SPARSE @ z.T).T - z @ SPARSE,
    "solve": lambda z: jnp.linalg.solve(A[:3], z[0]) + jnp.linalg.solve(A[:3], z[1:]),
    "batched solve": lambda z: jax.vmap(lambda row: jnp.linalg.solve(A[:3], row))(z[1:]),
    "scan": lambda z: lax.scan(lambda s, row: (2 * s - row, s), z[0], z, reverse=True)[1],
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_interval_at_a_point_is_the_value(name):
    def rows(x, y):
        return LINEAR[name](A * y)

    model = model_of(lambda x, y: y, ineq=rows)
    value = _read(model.with_bounds((1.0, 1.0), (C, C)), (), traces=False)[0].value
    expected = jax.jit(rows)(1.0, C).ravel()
    np.testing.assert_allclose([value.lo[1:], value.hi[1:]], [expected] * 2, atol=1e-12)


def test_a_black_box_is_never_proved():
    proof = proof_of(model_of(bq.black_box(lambda x, y: np.sum(y**2))))
    assert proof == (False, "a black box at the lower level")


def test_lifted_kinks():
    model = model_of(lambda x, y: jnp.logaddexp(0, A @ y).sum() + x * jnp.abs(y) ** 3)
    assert proof_of(model, lifted=True).convex
    # The variable for this kink could be anything below it, and its cube is not convex there.
    model = model_of(lambda x, y: jnp.minimum(y, 5) ** 3, (1, 2))
    assert proof_of(model).convex
    assert not proof_of(model, lifted=True).convex


def weighted(x, y, weights):
    return (weights[np.array([0, 1, -1])] - x) * y**2 + y[0] * y[1] / 3


def test_the_proof_follows_the_data_and_compiles_nothing(compilations):
    model = model_of(weighted, params=np.array([2.0, 2, 2]))
    compilations.clear()
    assert not proof_of(model).convex
    assert proof_of(model.at(np.array([1.5]))).convex
    assert not proof_of(model.at(np.array([1.51]))).convex
    assert proof_of(model._replace(params=(np.full(3, 2.5),))).convex
    assert not compilations


def test_traced_data_are_unknown():
    def check(weights):
        assert not proof_of(model_of(weighted, params=weights)).convex
        assert proof_of(model_of(lambda x, y, w: jnp.exp(w) * (y - w) ** 2, params=weights)).convex

    jax.eval_shape(check, np.full(3, 9.0))


def test_convex_at_under_jit():
    model = model_of(weighted, params=np.array([2.0, 2, 2]))
    found = jax.jit(jax.vmap(convex_at, (None, 0)))(model, np.array([[1.0], [1.49], [1.51]]))
    assert found.tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["y log y", "volatility", "labels", "road", "long loop"])
def test_traced_rules_prove_the_same(name):
    assert jax.jit(convex_at)(model_of(*CONVEX[name]), np.array([1.5]))


def test_float32():
    with jax.enable_x64(False):
        for name in ("norms", "form", "huber", "softmax loss", "y log y", "scatter"):
            assert proof_of(model_of(*CONVEX[name])).convex, name
        assert not proof_of(model_of(*NOT_CONVEX["cube"])).convex
        # In float64, 0.1 is less than the 0.1 that this program compares it with.
        switch = model_of(lambda x, y: jnp.where(x >= 0.1, -1, 1) * y**2)
        assert not proof_of(switch.at(np.array([0.1]))).convex
