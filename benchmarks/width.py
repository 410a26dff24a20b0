"""The cost of a follower against the width of its batch, on JAX's default device: in the compiled
search, and in the interior-point method alone."""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from speed import table_row, timed

import bleaq_jax as bq
from bleaq_jax.numerics.traced import interior

WIDTHS = 32, 256, 1024
LANES = *WIDTHS, 4096


def ripples(size: int = 5) -> bq.Problem:
    """A rotated Rastrigin function for the leader, over a follower that tracks a sine of `xu`."""
    rng = np.random.default_rng(0)
    turn, centre = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(-2, 2, size)

    def leader(xu: jax.Array, xl: jax.Array) -> jax.Array:
        z = turn @ (xu - centre)
        return jnp.sum(z * z + 10 - 10 * jnp.cos(2 * jnp.pi * z) + xl - jnp.sin(xu))

    box = np.full(size, -5), 5
    return bq.Problem(
        bq.Level(leader, box),
        bq.Level(lambda xu, xl: jnp.sum((turn @ (xl - jnp.sin(xu))) ** 2), box),
    )


def portfolios(assets: int, limits: int) -> Callable[..., interior.Solution]:
    """Solves a batch of investors with logarithmic utility, under quadratic limits on risk."""
    rng = np.random.default_rng(0)
    worth, loadings = rng.uniform(0.5, 1.5, assets), rng.normal(size=(limits, 4, assets))

    @jax.jit
    @jax.vmap
    @jax.default_matmul_precision("highest")
    def solve(fees: jax.Array, start: jax.Array, multipliers: jax.Array) -> interior.Solution:
        def rows(xl: jax.Array) -> jax.Array:
            risks = jnp.sum((loadings @ xl) ** 2, axis=1) / assets - 0.1
            return jnp.append(fees @ xl - worth @ jnp.log1p(xl), risks)

        program = interior.Program(rows, np.zeros(limits, bool), 0 * start, 0 * start + 1)
        return interior.minimise(program, start, multipliers)._replace(curvature=None)

    return solve


def convex_table(widths: tuple[int, ...], assets: int = 20, limits: int = 10) -> None:
    """From the middle of the box, and from the answers to fees that differ by 1%."""
    solve, rng = portfolios(assets, limits), np.random.default_rng(0)
    print(table_row("Lanes", "Each, cold (µs)", "Steps", "Each, warm (µs)", "Steps", "Worst error"))
    print(table_row(*["---:"] * 6))
    for width in widths:
        fees = jnp.asarray(rng.uniform(size=(width, assets)))
        start = jnp.full((width, assets), 0.5, float), jnp.zeros((width, limits))
        near = jax.block_until_ready(solve(1.01 * fees, *start))  # compiles
        runs = [timed(solve, fees, *begin) for begin in (start, near[:2])]
        cells = [
            (f"{1e6 * seconds / width:.0f}", f"{found.steps.max()}") for found, seconds in runs
        ]
        error = max(found.error.max() for found, _ in runs)
        print(table_row(str(width), *cells[0], *cells[1], f"{error:.0e}"), flush=True)


def search_table(widths: tuple[int, ...]) -> None:
    print(table_row("Population", "Solve (s)", "Followers solved", "Each (µs)", "F", "Success"))
    print(table_row(*["---:"] * 6))
    for width in widths:
        method, problem = bq.BLEAQ(population=width, structure=False), ripples()
        bq.solve(problem, method, budget=bq.Budget(generations=1))  # compiles
        result, seconds = timed(bq.solve, problem, method)
        calls = result.evaluations.lower_calls
        cells = (
            f"{seconds:.2f}",
            f"{calls:,}",
            f"{1e6 * seconds / calls:.0f}",
            f"{result.upper_value:.0e}",
        )
        print(table_row(str(width), *cells, "yes" if result.success else "no"), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the narrowest alone")
    parser.add_argument("--convex", action="store_true", help="the interior-point method alone")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"On {jax.devices()[0].device_kind}; the optimum is 0.\n")
    chosen = slice(1 if options.quick else None)
    if not options.convex:
        search_table(WIDTHS[chosen])
        print()
    convex_table(LANES[chosen])


if __name__ == "__main__":
    main()
