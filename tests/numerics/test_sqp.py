import numpy as np

from bleaq_jax.numerics.host import sqp
from bleaq_jax.numerics.host.simplex import never


def test_a_point_with_an_infinite_slope_is_left_uncorrected():
    """A step has landed on the foot of a root, and has broken another row."""

    def linearise(z):
        slopes = np.array([[0.5 / np.sqrt(z[0]), -1, 0, 0, 0], [0, *(2 * z[1:])]])
        return sqp.Linear(
            z, 0.0, 0 * z, np.array([np.sqrt(z[0]) - z[1], z[1:] @ z[1:] - 1]), slopes
        )

    program = sqp.Program(linearise, None, np.ones(5, bool), False, never)
    z, low, high = np.array([0.0, 1, 1, 1, 1]), np.zeros(7), np.append(np.full(5, 2.0), [0, 0])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(sqp._corrected(program, z, low, high, 0.0).z, z)
