"""Patterns against dense Jacobians, and the test that a pattern must pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bleaq_jax as bq
from bleaq_jax.functions import dependence, sparsity
from bleaq_jax.functions.dependence import jacobian_pattern
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle
from bleaq_jax.functions.reading import read
from bleaq_jax.runtime.programs import Binder, on_host

SIZE = 12
AT, BAND = np.arange(SIZE), np.eye(SIZE) + np.eye(SIZE, k=3)
BLOCKS = np.arange(24.0).reshape(3, 2, 4) % 3


def lagged(before, now):
    return now, now * before


def filled(z):
    return lax.fori_loop(0, 4, lambda i, out: out.at[i].add(z[3 * i] * z[i]), jnp.zeros(4))


FUNCTIONS = {
    "entrywise": lambda z: jnp.logaddexp(z, z[::-1]) / jnp.hypot(z[0], 1) + jnp.tanh(z),
    "zeros in the data": lambda z: (AT % 2) * jnp.exp(z) + BAND @ z**2,
    "a matrix that varies": lambda z: z[0] * BAND @ z,
    "batched products": lambda z: jnp.einsum("bij,bj->ib", BLOCKS, z.reshape(3, 4)),
    "of two terms": lambda z: jnp.einsum("bi,bj->bij", z[:6].reshape(3, 2), z[3:].reshape(3, 3)),
    "moves": lambda z: jnp.pad(jnp.tile(jnp.roll(z.reshape(3, 4).T, 1), 2), 1, "edge"),
    "parts": lambda z: jnp.stack(jnp.split(z, 3)[::2]) * jnp.unstack(z.reshape(3, 4))[1],
    "rounded indices": lambda z: z[lax.div(AT - 5, 3)] + z[lax.rem(AT - 7, 4)],
    "clipped": lambda z: jnp.take(z, AT + 4, mode="clip") + lax.dynamic_slice(z, (99,), (1,)),
    "filled": lambda z: jnp.take(z, 2 * AT, fill_value=0) + jnp.take(z, AT - 20, mode="wrap"),
    "clipped writes": lambda z: jnp.zeros(5).at[AT - 2].add(z, mode="clip"),
    "dropped writes": lambda z: jax.ops.segment_sum(z, AT // 2, 4),
    "overwritten": lambda z: lax.dynamic_update_slice(z, z[:3], (20,)),
    "sums": lambda z: lax.cumsum(z.reshape(3, 4), 1, reverse=True) + z.reshape(3, 4).sum(0),
    "branches": lambda z: jnp.where(z > 0, jnp.roll(z, 1), 0) + jnp.maximum(z, z[::-1]),
    "a fixed branch": lambda z: jnp.where(AT < 5, z, z[0]),
    "largest": lambda z: z.reshape(6, 2).max(1),
    "cond": lambda z: lax.cond(z[0] > 0, lambda: z[:3], lambda: z[4:7] ** 2),
    "kernel": lambda z: jnp.convolve(z, np.array([1.0, 0, 2]), "same"),
    "a kernel that varies": lambda z: jnp.convolve(z[2:], z[:2]),
    "strides": lambda z: lax.conv(z.reshape(1, 2, 6), BLOCKS[..., :2], (2,), "SAME"),
    "map": lambda z: lax.map(lambda row: row[0] * row[2] + z[1], z.reshape(4, 3)),
    "scan": lambda z: lax.scan(lagged, 1.0, z, reverse=True)[1],
    "fori_loop": filled,
    "checkpoint": jax.checkpoint(lambda z: jnp.diff(z) ** 2),
    "gradient": jax.grad(lambda z: jax.nn.logsumexp(z.reshape(4, 3), 1).sum() + filled(z).sum()),
}
WITHOUT_A_RULE = {
    "sort": lambda z: jnp.sort(z[:4]),
    "an index that varies": lambda z: z[jnp.argmax(z[:2])],
    "fft": lambda z: jnp.fft.fft(z[:5]).imag,
    "solve": lambda z: jnp.linalg.solve(BAND[:4, :4], z[:4]),
}


def found_and_seen(function):
    def flat(z):
        return function(z).ravel()

    points = np.random.default_rng(0).normal(size=(40, SIZE))
    seen = (jax.jit(jax.vmap(jax.jacfwd(flat)))(points) != 0).any(axis=0)
    return jacobian_pattern(flat, SIZE).toarray(), seen


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_pattern_is_the_union_over_all_points(name):
    np.testing.assert_array_equal(*found_and_seen(FUNCTIONS[name]))


@pytest.mark.parametrize("name", WITHOUT_A_RULE)
def test_an_operation_without_a_rule_loses_no_entry(name):
    found, seen = found_and_seen(WITHOUT_A_RULE[name])
    assert (found >= seen).all()
    assert not found[:, 5:].any() or name == "an index that varies"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["entrywise", "moves", "branches", "sums", "of two terms"])
def test_asdex_finds_the_same(name):
    asdex = pytest.importorskip("asdex", exc_type=ImportError)  # it lags behind JAX
    theirs = asdex.jacobian_sparsity(lambda z: FUNCTIONS[name](z).ravel(), np.zeros(SIZE))
    ours = np.argwhere(found_and_seen(FUNCTIONS[name])[0]).tolist()
    assert sorted(np.column_stack([theirs.rows, theirs.cols]).tolist()) == ours


def oracle_of(f):
    lower = bq.Level(f, (np.zeros(200), 1), lambda x, y: y.sum() - 150 * x[0])
    model = on_host(read(bq.Problem(bq.Level(lambda x, y: y[0], (0, 1)), lower)))
    return Oracle(model, Binder(), EvaluationCounter())


@pytest.mark.parametrize(
    ("extra", "lost"),
    [
        (lambda x, y: 1e-20 * y[3] * y[90], (3, 91)),
        (lambda x, y: x[0] * y[3] * y[90], (3, 0)),
        (lambda x, y: jnp.sum(jnp.where(y[1:] > 0.7, y[1:] * y[:-1], 0)), (AT, AT + 2)),
        (lambda x, y: 0.0, (7, 201)),
    ],
    ids=["tiny", "in xu", "on one branch", "of a constraint"],
)
def test_a_pattern_that_lacks_an_entry_is_not_used(monkeypatch, extra, lost):
    def f(x, y):
        return 1e6 * y @ y + extra(x, y)

    def lacking(*arguments):
        found = jacobian_pattern(*arguments).tolil()
        found[lost] = False
        return found

    assert oracle_of(f).pattern is not None
    monkeypatch.setattr(dependence, "jacobian_pattern", lacking)
    oracle = oracle_of(f)
    assert (oracle.pattern, oracle.unread) == (None, sparsity.REFUTED)


def test_a_dense_step_is_given_up_before_it_is_stored(monkeypatch):
    monkeypatch.setattr(dependence, "MOST_LINKS", 5000)
    monkeypatch.setattr(sparsity, "DENSE", 1)
    oracle = oracle_of(lambda x, y: y.sum() ** 2)
    assert (oracle.pattern, oracle.unread) == (None, "")
