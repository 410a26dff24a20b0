"""Units, constants and penalties that are paid anyway change no proved value.

The models have small whole coefficients, so ties and rows that are met exactly abound.
"""

from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from tiers import slow_among

import bleaq_jax as bq
from bleaq_jax.follower import choice

N, M, ROWS, TOP = 2, 3, 2, 3.0
NO, YES = [False] * M, [True] * M
# Whether the leader's variables are whole, which of the follower's are, whether f is curved, and
# whether the leader is a pessimist.
KINDS = {
    "lp": (False, NO, False, False),
    "qp": (False, NO, True, False),
    "lp under whole numbers": (True, NO, False, False),
    "qp under whole numbers": (True, NO, True, False),
    "enumerated": (True, YES, True, False),
    "branched": (True, YES, False, False),
    "branched qp": (True, YES, True, False),
    "mixed": (True, [True, False, False], False, False),
    "pessimistic lp": (True, NO, False, True),
    "pessimistic qp": (True, NO, True, True),
    "pessimistic enumeration": (True, YES, True, True),
}


def draw(rng):
    shapes = {"c": N + M, "d": M, "w": M, "A": (ROWS, N + M), "a": N + M}
    p = {name: 1.0 * rng.integers(-3, 4, shape) for name, shape in shapes.items()}
    return p | {"b": 1.0 * rng.integers(1, 7, ROWS), "cap": 1.0 * rng.integers(6, 16)}


def plain():
    units = {"x": N, "y": M + 2, "rows": ROWS + 1, "own": (), "f": ()}
    return {name: np.ones(size) for name, size in units.items()} | {
        "constant": 0.0,
        "penalties": np.zeros(2),
    }


def disguise(rng, kind):
    """f is either in other units, or drowned in large terms: both would leave it no digits."""
    counts, whole = KINDS[kind][:2]
    d = {name: 10 ** rng.uniform(-9, 9, np.shape(ones)) for name, ones in plain().items()}
    d["x"], d["y"] = np.where(counts, 1, d["x"]), np.where(whole + [all(whole)] * 2, 1, d["y"])
    sizes = 10 ** rng.uniform(4, 9, 3) * rng.integers(2, size=3)
    return d | {"f": 1.0 if sizes.any() else d["f"], "constant": sizes[0], "penalties": sizes[1:]}


def problem_of(kind, p):
    """The follower has two more variables, which a bound and a row keep at 1 or more."""
    counts, whole, curved, pessimistic = KINDS[kind]

    def both(xu, xl, p):
        return jnp.append(xu / p["x"], (xl / p["y"])[:M])

    def cost(xu, xl, p):
        x, y = xu / p["x"], xl / p["y"]
        own = p["d"] @ y[:M] + ((p["w"] @ y[:M] - x[0]) ** 2 / 2 if curved else 0)
        return p["f"] * own + p["penalties"] @ y[M:] + p["constant"]

    def rows(xu, xl, p):
        return p["rows"] * jnp.append(p["A"] @ both(xu, xl, p) - p["b"], 1 - xl[-1] / p["y"][-1])

    upper = bq.Level(
        lambda xu, xl, p: p["c"] @ both(xu, xl, p),
        (np.zeros(N), TOP * p["x"]),
        lambda xu, xl, p: p["own"] * (p["a"] @ both(xu, xl, p) - p["cap"]),
        integer=counts,
    )
    box = np.append(np.zeros(M), [1, 0]) * p["y"], np.append(np.full(M, TOP), [2, 2]) * p["y"]
    lower = bq.Level(cost, box, rows, integer=whole + [all(whole)] * 2)
    return bq.Problem(upper, lower, p, pessimistic=pessimistic)


def outcome(kind, p):
    tried = {"traced": 0} if kind.startswith("branched") else {}
    with patch.dict(choice.TRIED_ALL, tried):
        result = bq.solve(problem_of(kind, p))
    return result.status, result.certified, result.optima.gain_left == 0, result.upper_value


@pytest.mark.parametrize("kind", slow_among(KINDS, *(set(KINDS) - {"lp", "enumerated"})))
def test_a_disguise_changes_no_proved_value(kind):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        p = draw(rng)
        *claims, value = outcome(kind, p | plain())
        assert claims == [bq.Status.CONVERGED, True, True]
        assert outcome(kind, p | disguise(rng, kind)) == (*claims, pytest.approx(value, abs=1e-6))
