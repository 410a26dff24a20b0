"""The cost of the compiled search against the width of its batches, on JAX's default device."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from speed import table_row, timed

import bleaq_jax as bq

WIDTHS = 32, 256, 1024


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the narrowest alone")
    jax.config.update("jax_enable_x64", True)
    print(f"On {jax.devices()[0].device_kind}; the optimum is 0.\n")
    print(table_row("Population", "Solve (s)", "Followers solved", "Each (µs)", "F", "Success"))
    print(table_row(*["---:"] * 6))
    for width in WIDTHS[: 1 if parser.parse_args().quick else None]:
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


if __name__ == "__main__":
    main()
