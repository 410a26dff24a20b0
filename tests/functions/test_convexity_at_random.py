"""Whatever is proved of a random composition must hold at sampled points."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special

import bleaq_jax as bq
from bleaq_jax.functions.convexity import atoms, elementwise, proof_of
from bleaq_jax.functions.reading import read

POINTS = 96
MIXING = np.array([[1, -2, 0], [0.5, 1, 0], [0, 0, -1]])
BOXES = [(-2, 2), (0, 2), (0.5, 3), (-2, 0), (-3, -0.5), (0, 1), (0, np.inf), (-np.inf, np.inf)]
LEAVES = ["y", "y", "y", "y[0]", "y[::-1]", "(y - 1)", "(y + x)", "(x * y)", "(M @ y)", "-y", "x"]
FORMS = [
    *(f"jnp.{name}({{0}})" for name in ("exp", "expm1", "log", "log1p", "sqrt", "cbrt", "abs")),
    *(f"jnp.{name}({{0}})" for name in ("cosh", "sinh", "tanh", "sin", "cos", "arctan", "sign")),
    *(f"jnp.{name}({{0}})" for name in ("sum", "max", "min", "cumsum", "linalg.norm")),
    *(f"jax.nn.{name}({{0}})" for name in ("relu", "softplus", "sigmoid", "logsumexp")),
    *(f"({{0}}) ** {p}" for p in (2, 2, 3, 4, -1, -2, 0.5, 1.5, -0.5, 0.3, 3.0, "x", "(x + 2)")),
    *("-{0}", "-{0}", "x * {0}", "{0} - 1", "{0} + 1", "1 - {0}", "{0} / x", "2 ** {0}"),
    *("M @ {0}", "abs(M) @ {0}", "{0}[np.array([1, 1, 0])]", "{0}.at[1].set({1}[0])"),
    *("{0} + {1}", "{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} / {1}", "{0} @ {1}", "{0} ** {1}"),
    *("jnp.maximum({0}, {1})", "jnp.minimum({0}, {1})", "jnp.logaddexp({0}, {1})"),
    *("jnp.clip({0}, 0, 1)", "jax.nn.log_softmax({0})", "optax.huber_loss({0}, delta=x[0])"),
    *("{0} * jnp.log({0})", "{0} * jnp.log({0} / {1})", "special.xlogy({0}, {1})"),
    *("special.entr({0})", "special.rel_entr({0}, {1})", "{0} ** 2 / {1}", "{0} / (1 + {0})"),
    *("jnp.sqrt({0} ** 2 + {1})", "jnp.sqrt({0} * {1})", "{0} ** 0.4 * {1} ** 0.5"),
    *("jnp.log(jnp.exp({0}) + {1})", "{0} ** 2 + {0} * {1} + x * {1} ** 2"),
    *("jnp.where(x > 0.7, {0}, {1})", "jnp.where({0} >= 0, {1}, np.inf)"),
    *("jnp.log(jax.nn.sigmoid({0}))", "jnp.log({0} * {1})"),
    *("jnp.where({0} > 0, {1}, 0.0)", "jnp.where({0} > 0, {0}, {1})"),
]
NAMES = {"jax": jax, "jnp": jnp, "np": np, "optax": optax, "special": special, "M": MIXING}


def source_of(rng, depth):
    if not depth:
        return f"full({rng.choice(LEAVES)})"
    parts = source_of(rng, depth - 1), source_of(rng, rng.integers(depth))
    return f"full({rng.choice(FORMS).format(*parts)})"


def points_in(rng, low, high, size):
    """Half of the coordinates are round numbers, where the ties and the edges are."""
    low, high = max(low, -6), min(high, 6)
    points = rng.uniform(low, high, (POINTS, size))
    return np.where(rng.uniform(size=points.shape) < 0.5, points.round().clip(low, high), points)


def is_refuted(function, rng, leader, box):
    """Whether a point lies below the tangent at another with the same `xu`."""
    x, y = np.repeat(points_in(rng, *leader, 1)[:4], POINTS // 4, 0), points_in(rng, *box, 3)
    y[1::2] = np.clip(y[::2] + 0.05 * rng.normal(size=y[::2].shape), *box)  # to feel the Hessian
    found = jax.vmap(jax.value_and_grad(function, 1))(x, y)
    value, slope, y = (np.reshape(a, (4, POINTS // 4, -1)) for a in (*found, y))
    with np.errstate(all="ignore"):
        rises = slope[:, :, None] * (y[:, None] - y[:, :, None])
        excess = value + rises.sum(-1) - value.swapaxes(1, 2)
        size = 1 + abs(value) + abs(rises).sum(-1) + abs(value.swapaxes(1, 2))
        return bool((excess > 1e-9 * size).any())


def trial(seed):
    """The source of a composition, whether it was proved, and whether that is refuted."""
    rng = np.random.default_rng(seed)
    source = f"{rng.choice([1, 1, -1])} * {source_of(rng, rng.integers(1, 4))}[{rng.integers(3)}]"
    names = NAMES | {"full": lambda a: jnp.broadcast_to(a, (3,))}
    function = eval(f"lambda x, y: {source} + 0 * y[0]", names)
    leader, box = [(0.5, 1), (0, 2), (-1, 1), (1, 1)][rng.integers(4)], BOXES[rng.integers(8)]
    upper = bq.Level(lambda x, y: x[0], leader)
    problem = bq.Problem(upper, bq.Level(function, (np.full(3, box[0]), box[1])))
    proved = proof_of(read(problem, derivatives=False)).convex
    return f"{source} {leader} {box}", proved, proved and is_refuted(function, rng, leader, box)


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.slow)])
def test_no_proof_is_refuted(seeds):
    trials = [trial(seed) for seed in seeds]
    assert [source for source, _, refuted in trials if refuted] == []
    assert sum(proved for _, proved, _ in trials) > len(trials) / 4


def test_a_wrong_rule_is_refuted(monkeypatch):
    def always_convex(u, p, right=atoms.power):
        return (jet := right(u, p))._replace(curve=elementwise.magnitude(jet.curve))

    monkeypatch.setattr(atoms, "power", always_convex)
    assert any(trial(seed)[2] for seed in range(60))
