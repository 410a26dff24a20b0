import numpy as np

from bleaq_jax.numerics.host import sqp
from bleaq_jax.numerics.host.simplex import never


def test_a_point_without_a_slope_is_left_uncorrected():
    """A step has broken a row, and landed on the foot of a root. LAPACK would raise."""

    def linearise(z):
        slopes = np.append(1 / (2 * np.sqrt(z[0])) * z[1], -np.ones(4))
        return sqp.Linear(z, 0.0, 0 * z, np.sqrt(z[:1]) * z[1] - z[1:].sum(), slopes[None])

    program = sqp.Program(linearise, None, np.ones(5, bool), False, never)
    z, low, high = np.array([0.0, 0, 1, 1, 1]), np.zeros(6), np.append(np.full(5, 2.0), 0)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(sqp._corrected(program, z, low, high, 0.0).z, z)
