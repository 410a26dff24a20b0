"""Clean flipped labels by `solve`, beside optax with optimistix, and print Markdown."""

import argparse
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
from jax import Array
from speed import table_row, timed

import bleaq_jax as bq

CLASSES, FLIPPED = 10, 0.3
STEPS = 10, 30, 60  # of Adam, and generations of `solve`
RATE = 0.3  # Adam's, as in the notebook


def cleaning(samples: int, features: int) -> bq.Problem:
    """A weight for each sample, and a softmax classifier of `CLASSES * (features + 1)` variables.

    The samples are drawn around a centre for each class. Half as many clean ones judge the fit.
    """
    rng = np.random.default_rng(0)
    truth, centres = (
        rng.integers(CLASSES, size=samples * 3 // 2),
        rng.normal(size=(CLASSES, features)),
    )
    inputs = (3 * centres[truth] / np.sqrt(features) + rng.normal(size=(truth.size, features))) / 3
    wrong = (rng.uniform(size=samples) < FLIPPED) * rng.integers(1, CLASSES, samples)
    train = inputs[:samples], (truth[:samples] + wrong) % CLASSES
    clean = inputs[samples:], truth[samples:]

    def losses(model: dict[str, Array], inputs: np.ndarray, labels: np.ndarray) -> Array:
        scores = inputs @ model["w"] + model["b"]
        return optax.softmax_cross_entropy_with_integer_labels(scores, labels)

    def fit(trust: Array, model: dict[str, Array]) -> Array:
        penalty = 1e-3 * (jnp.sum(model["w"] ** 2) + model["b"] @ model["b"])
        return jnp.mean(jax.nn.sigmoid(trust) * losses(model, *train)) + penalty

    free = {"w": np.full((features, CLASSES), np.inf), "b": np.full(CLASSES, np.inf)}
    return bq.Problem(
        bq.Level(
            lambda _, model: losses(model, *clean).mean(), (np.full(samples, -np.inf), np.inf)
        ),
        bq.Level(fit, (-np.inf, free)),
    )


def by_adam(problem: bq.Problem, steps: tuple[int, ...]) -> Iterator[tuple[float, float]]:
    """The seconds and the validation loss after each number of `steps`, without compiling."""
    adam, solver = optax.adam(RATE), optimistix.LBFGS(rtol=1e-6, atol=1e-6)
    adjoint = optimistix.ImplicitAdjoint(lineax.CG(rtol=1e-6, atol=1e-9))

    @jax.jit
    def step(trust: Array, model: dict[str, Array], state: optax.OptState) -> tuple:
        def loss(trust: Array) -> tuple[Array, dict[str, Array]]:
            answer = optimistix.minimise(
                lambda model, trust: problem.lower.objective(trust, model),
                solver,
                model,
                args=trust,
                max_steps=5000,
                adjoint=adjoint,
                tags=frozenset({lineax.positive_semidefinite_tag}),
            ).value
            return problem.upper.objective(trust, answer), answer

        (value, model), slope = jax.value_and_grad(loss, has_aux=True)(trust)
        update, state = adam.update(slope, state)
        return value, (optax.apply_updates(trust, update), model, state)

    trust, model = (
        jax.tree.map(jnp.zeros_like, v.bounds[0]) for v in (problem.upper, problem.lower)
    )
    carry, seconds = (trust, model, adam.init(trust)), 0.0
    step(*carry)  # compiles
    for number in range(1, max(steps) + 1):
        (value, carry), spent = timed(step, *carry)
        seconds += spent
        if number in steps:
            yield seconds, float(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 weights, and the fewest steps")
    jax.config.update("jax_enable_x64", True)
    quick = parser.parse_args().quick
    samples, steps = (200, STEPS[:1]) if quick else (2000, STEPS)
    problem, x0 = cleaning(samples, 199), np.zeros(samples)
    _, first = timed(bq.solve, problem, x0=x0, budget=bq.Budget(generations=1))
    print(f"{samples:,} weights over 2,000 variables. A first solve compiles for {first:.0f} s.\n")
    print(table_row("Steps", "`solve` (s)", "Loss", "Certified", "optax, optimistix (s)", "Loss"))
    print(table_row(*["---:"] * 6))
    for count, theirs in zip(steps, list(by_adam(problem, steps)), strict=True):
        result, seconds = timed(bq.solve, problem, x0=x0, budget=bq.Budget(generations=count))
        ours = f"{seconds:.1f}", f"{result.upper_value:.4f}", "yes" if result.certified else "no"
        print(table_row(str(count), *ours, f"{theirs[0]:.1f}", f"{theirs[1]:.4f}"), flush=True)


if __name__ == "__main__":
    main()
