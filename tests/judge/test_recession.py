"""A follower that only approaches its least value has no answer; one that reaches it has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.functions.evaluation import evaluate, new_meter
from bleaq_jax.functions.scaling import task_of
from bleaq_jax.judge.traced.recession import has_no_optimum
from bleaq_jax.runtime import running

LEADER = bq.Level(lambda x, y: (x[0] - 1) ** 2, (0, 2))


def beside(curve):
    return lambda x, y: 3 + curve(y[0]) + (y[1] - 1) ** 2


def valley(x, y):
    return jnp.exp(-y.sum()) + (y[0] - y[1] - 1) ** 2


@pytest.mark.parametrize(
    ("objective", "high", "answers", "expected"),
    [
        (beside(lambda y: jnp.exp(-y)), np.inf, [[35, 1], [1e6, 1]], True),
        (beside(lambda y: jax.nn.softplus(y)), np.inf, [[-35, 1]], True),
        (beside(lambda y: -jnp.tanh(y)), np.inf, [[18, 1], [50, 1]], True),
        (beside(lambda y: 1 / (1 + y**2)), np.inf, [[1e5, 1], [-1e9, 1]], True),
        (valley, np.inf, [[21, 20], [26, 25]], True),
        (beside(lambda y: jnp.exp(-y)), 100, [[35, 1]], False),
        (beside(lambda y: jnp.maximum(1 - y, 0) ** 2), np.inf, [[1, 1], [1e6, 1]], False),
        (beside(lambda y: jnp.maximum(1 - y, 0) ** 6), np.inf, [[0.999, 1], [40, 1]], False),
        (beside(lambda y: jnp.exp(-y) + 1e-9 * y), np.inf, [[np.log(1e9), 1]], False),
        (beside(lambda y: 0 * y), np.inf, [[5, 1]], False),
    ],
)
def test_rays_tell_an_asymptote_from_a_flat_optimum(objective, high, answers, expected):
    lower = task_of(bq.Problem(LEADER, bq.Level(objective, ([-np.inf] * 2, high))), True).lower

    @jax.jit
    def judged(xl):
        point, active = (xl[:, :1] * 0, lower.box.encode(xl)), jnp.ones(len(xl), bool)
        values, meter = evaluate(lower, *point, active, new_meter())
        return has_no_optimum(lower, point, values[:, 0], active, 8, meter)[0]

    assert (judged(jnp.array(answers, float)) == expected).all()


@pytest.mark.slow
def test_the_host_certifies_no_answer_where_the_slope_has_only_become_faint(monkeypatch):
    def general(*_, **__):
        raise NotImplementedError

    def solved(curve):
        follower = bq.Level(lambda x, y: curve(y[0]) + y[1], ([0, 0], [np.inf, 1]))
        return bq.solve(bq.Problem(LEADER, follower))

    monkeypatch.setattr(running, "Compiled", general)
    assert solved(lambda y: jnp.maximum(1 - y, 0) ** 4).certified
    with pytest.raises(NotImplementedError):
        solved(lambda y: jnp.exp(-200 * y))
