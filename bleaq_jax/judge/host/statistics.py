"""The check of a noisy follower: a one-sided test of non-inferiority, with Welch's error.

The hypothesis is that the follower gains more than a tolerance by moving to a rival answer. A pair
is upheld only if fresh samples reject that, so too few samples can never pass for agreement.
"""

import numpy as np

from bleaq_jax.functions.means import mean_at
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.numerics import tolerances

QUANTILE = 2.33  # of the normal distribution at 99%
OF_NOISE = 0.2  # the tolerance in standard deviations of one sample,
OF_VARIATION = 0.02  # unless this share of f's variation over the box is less
PILOT = 64  # samples at each point, which only choose how many the test takes
POWER = 6.4  # standard errors in the tolerance: a pair with a third of that gap still passes
MOST = 2**16  # samples at each point


def tested(oracle: Oracle, xu: np.ndarray, xl: np.ndarray, rival: np.ndarray) -> tuple[bool, float]:
    """Whether `xl` is upheld, and an upper confidence bound on what the `rival` gains."""
    pilots = [mean_at(oracle, 1, xu, x, PILOT) for x in (xl, rival)]
    scale, noise = oracle.scales[1][0], np.hypot(pilots[0].deviation, pilots[1].deviation)
    if not np.isfinite(noise):
        return False, np.inf
    ratio = noise / _tolerance(noise / np.sqrt(2), scale, pilots[0].rows[0])
    count = PILOT * int(np.clip(np.ceil((POWER * ratio) ** 2 / PILOT), 1, MOST // PILOT))
    own, other = (mean_at(oracle, 1, xu, x, count) for x in (xl, rival))
    gap = max(own.rows[0] - other.rows[0] + QUANTILE * np.hypot(own.error, other.error), 0.0)
    pooled = np.hypot(own.deviation, other.deviation) / np.sqrt(2)
    return bool(gap <= _tolerance(pooled, scale, own.rows[0])), float(gap)


def _tolerance(deviation: float, scale: float, value: float) -> float:
    exact = tolerances.NEGLIGIBLE * min(scale, 1) + 1e2 * tolerances.EXACT * abs(value)
    return max(min(OF_NOISE * deviation, OF_VARIATION * scale), exact)
