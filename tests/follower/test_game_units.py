"""Units, constants and penalties that are paid anyway change nothing in a game."""

import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq

COUNT, OWN, TOP = 2, 2, 3.0
# Whether the followers' objectives are curved, how much they feel each other, and whether the
# leader's variable is whole.
KINDS = {
    "independent lp": (0, 0, False),
    "independent qp": (1, 0, False),
    "qp": (1, 0.25, False),
    "qp under a whole number": (1, 0.25, True),
    "lp under a whole number": (0, 1, True),
}


def draw(rng):
    shapes = dict.fromkeys(("c", "d", "e", "a", "A"), (COUNT, OWN))
    p = {name: 1.0 * rng.integers(-3, 4, shape) for name, shape in shapes.items()}
    p |= {"B": 1.0 * rng.integers(-1, 2, (COUNT, OWN, OWN)), "b": 1.0 * rng.integers(4, 9, COUNT)}
    return p | {"cap": 1.0 * rng.integers(9, 16), "k": rng.uniform(-1, 1)}


def plain():
    units = {"x": 1, "y": (COUNT, OWN + 2), "rows": (COUNT, 2), "own": (), "f": COUNT}
    large = {"constant": np.zeros(COUNT), "penalties": np.zeros((COUNT, 2))}
    return {name: np.ones(shape) for name, shape in units.items()} | large


def disguise(rng, kind):
    """Each f is either in other units, or drowned in large terms: both would leave it no digits."""
    d = {name: 10 ** rng.uniform(-9, 9, ones.shape) for name, ones in plain().items()}
    sizes = 10 ** rng.uniform(4, 9, (COUNT, 3)) * (rng.uniform(size=(COUNT, 3)) < 0.35)
    d |= {"constant": sizes[:, 0], "penalties": sizes[:, 1:]}
    return d | {"f": np.where(sizes.any(axis=1), 1, d["f"]), "x": d["x"] ** (not KINDS[kind][2])}


def game_of(kind, p):
    """Each follower has two more variables, which a bound and a row keep at 1 or more."""
    curved, coupling, whole = KINDS[kind]

    def follower(i):
        def cost(xu, xl, p):
            x, y = xu[0] / p["x"][0], xl[i] / p["y"][i]
            slope = p["d"][i] + p["e"][i] * x + (y[:OWN] if curved else 0)
            if coupling:
                slope += coupling * p["B"][i] @ (xl[1 - i] / p["y"][1 - i])[:OWN]
            return p["f"][i] * slope @ y[:OWN] + p["penalties"][i] @ y[OWN:] + p["constant"][i]

        def rows(xu, xl, p):
            x, y = xu[0] / p["x"][0], xl[i] / p["y"][i]
            return p["rows"][i] * jnp.stack([p["A"][i] @ y[:OWN] + x - p["b"][i], 1 - y[-1]])

        box = np.array([[0] * OWN + [1, 0], [TOP] * OWN + [2, 2]]) * p["y"][i]
        return bq.Level(cost, tuple(box), rows)

    def worth(weights, xl, p):
        return jnp.sum(weights * (jnp.stack(xl) / p["y"])[:, :OWN])

    leader = bq.Level(
        lambda xu, xl, p: p["k"] * xu[0] / p["x"][0] + worth(p["c"], xl, p),
        (0, TOP * p["x"]),
        lambda xu, xl, p: p["own"] * (worth(p["a"], xl, p) - p["cap"]),
        integer=whole,
    )
    return bq.Problem(leader, [follower(i) for i in range(COUNT)], p)


def outcome(kind, p):
    result = bq.solve(game_of(kind, p), budget=bq.Budget(generations=20))
    return result.status, result.certified, result.optima.gain_left == 0, result.upper_value


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_disguise_changes_no_value(kind):
    for seed in range(2, 6):
        rng = np.random.default_rng(seed)
        p = draw(rng)
        *claims, value = outcome(kind, p | plain())
        assert claims[:2] == [bq.Status.CONVERGED, True]
        assert outcome(kind, p | disguise(rng, kind)) == (*claims, pytest.approx(value, abs=1e-6))
