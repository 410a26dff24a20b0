"""Time a gradient step through `respond` beside one through optimistix, and print Markdown."""

import argparse
from collections.abc import Callable
from statistics import median

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from speed import table_row, timed

import bleaq_jax as bq

SIZES = (200, 20), (1000, 100), (2000, 400)  # samples and features
STEPS = 15


def penalties(samples: int, features: int) -> bq.Problem:
    """A ridge penalty for each feature of a logistic regression."""
    rng = np.random.default_rng(features)
    data = rng.normal(size=(2, samples, features)) / np.sqrt(features)
    signed = (
        data
        * np.sign(3 * data @ rng.normal(size=features) + rng.normal(size=(2, samples)))[..., None]
    )

    def loss(half: int, weights: Array) -> Array:
        return jax.nn.softplus(-signed[half] @ weights).mean()

    upper = bq.Level(lambda xu, xl: loss(1, xl), (np.full(features, -12), 0))
    lower = bq.Level(
        lambda xu, xl: loss(0, xl) + jnp.exp(xu) @ xl**2, (np.full(features, -np.inf), np.inf)
    )
    return bq.Problem(upper, lower)


def descend(problem: bq.Problem, answer: Callable[[Array, Array], Array]) -> tuple[float, ...]:
    """The last loss, the seconds of the first step, and the median of the others."""

    @jax.jit
    def step(xu: Array, start: Array) -> tuple[Array, Array, Array]:
        def loss(xu: Array) -> tuple[Array, Array]:
            xl = answer(xu, start)
            return problem.upper.objective(xu, xl), xl

        (value, xl), slope = jax.value_and_grad(loss, has_aux=True)(xu)
        return value, xu - 0.1 * slope / jnp.abs(slope).max(), xl

    xu, seconds = jnp.asarray(problem.upper.bounds[0]) + 5, []
    xl = jnp.zeros_like(xu)
    for _ in range(STEPS):
        (value, xu, xl), spent = timed(step, xu, xl)
        seconds.append(spent)
    return float(value), seconds[0], median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest size alone")
    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LBFGS(rtol=1e-9, atol=1e-9)
    print(
        table_row(
            "Samples × features",
            "Step (ms)",
            "optimistix",
            "First step (s)",
            "optimistix",
            "Losses differ by",
        )
    )
    print(table_row("---", *["---:"] * 5))
    for size in SIZES[: 1 if parser.parse_args().quick else None]:
        problem = penalties(*size)

        def theirs(xu: Array, start: Array, lower: bq.Level = problem.lower) -> Array:
            return optimistix.minimise(
                lambda xl, xu: lower.objective(xu, xl), solver, start, args=xu, max_steps=5000
            ).value

        a = descend(
            problem, lambda xu, start, problem=problem: bq.respond(problem, xu, start=start)
        )
        b = descend(problem, theirs)
        cells = (
            f"{1e3 * a[2]:.1f}",
            f"{1e3 * b[2]:.1f}",
            f"{a[1]:.1f}",
            f"{b[1]:.1f}",
            f"{abs(a[0] - b[0]):.0e}",
        )
        print(table_row("{} × {}".format(*size), *cells), flush=True)


if __name__ == "__main__":
    main()
