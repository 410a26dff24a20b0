"""Every tolerance, with its reason. They apply to scaled quantities, whose typical size is 1.

Compiled code runs in either precision, so its tolerances are powers of the rounding unit, and are
called to get their value. Where one has two powers, the second is for sampled derivatives, which
have half the digits. The comments give the values in float64.
"""

from typing import NamedTuple

from bleaq_jax.numerics.arrays import eps


class Tolerance(NamedTuple):
    power: float
    sampled: float | None = None

    def __call__(self, exact: bool = True) -> float:
        return eps() ** (self.power if exact or self.sampled is None else self.sampled)


# Guards of arithmetic
NIL = Tolerance(4)  # 2e-63: nothing, but safe to divide by
ROUNDING = Tolerance(0.85)  # 5e-14: what a short sum can lose
PIVOT = Tolerance(0.7)  # 1e-11: of its diagonal, below which a direction has no curvature
NO_MOVE = Tolerance(0.8)  # 3e-13: a multiplier that moves less cannot reach a bound
RIDGE = Tolerance(0.6)  # 4e-10: makes a least-squares system definite without biasing it
HALF_THE_DIGITS = Tolerance(0.5)  # 1e-8: a weight or a spread whose square is lost
STEEP = Tolerance(-0.4)  # 2e6: a multiplier or a slope beyond this stands for infinity
MOST_PENALTY = Tolerance(-0.6)  # 2e9: beyond, the objective drowns in the penalty
MOST_STRETCH = Tolerance(-2)  # 2e31: of an inverse Hessian in one step, short of overflow
CANCELLED = Tolerance(-0.2)  # 1e3: how much larger than a value its respelt terms may be
CANCELLED_SLOPE = Tolerance(-0.45)  # 1e7: the same where they cancel only in a slack's slope

# The follower
NOISE = Tolerance(0.72, 0.5)  # 5e-12, 1e-8: the error of its answer
STATIONARY = Tolerance(0.42, 0.25)  # 3e-7, 1e-4: a smaller gradient marks a smooth minimum
TIE = Tolerance(0.87, 0.72)  # 2e-14, 5e-12: closer values are equal
WIDE_TIE = Tolerance(0.5)  # 1e-8: the same for a pessimist, who must stay clear of a tie
GAP = Tolerance(0.62)  # 2e-10: a follower that can gain more has not been solved
FEASIBLE = Tolerance(2 / 3)  # 4e-11: by how much it may break a constraint
NEARLY_FEASIBLE = Tolerance(0.4)  # 5e-7: close enough for a restart to finish the job
SETTLED = Tolerance(0.75)  # 2e-12: an augmented Lagrangian's multipliers are final
HOLDING = Tolerance(0.6, 0.28)  # 4e-10, 4e-5: a larger multiplier makes a constraint active
TILT = Tolerance(0.2, 0.12)  # 7e-4, 1e-2: a weight of F whose square still shows beside f
RUNAWAY = 1e11  # start regions: a follower that goes further is unbounded

# Derivatives of its answer
DAMPING = Tolerance(0.65, 0.5)  # 7e-11, 1e-8: added to its Hessian, for flat directions
TIE_DAMPING = Tolerance(0.65, 0.25)  # the same once it is known to have them
NO_CURVATURE = Tolerance(1.5)  # 3e-24: the damping where the Hessian is all zero
ROUGH_SOLVE = Tolerance(0.4)  # 5e-7: conjugate gradients during a search
FINE_SOLVE = Tolerance(0.75)  # 2e-12: the same for a derivative that a user sees
ON_A_KINK = Tolerance(0.45)  # 9e-8: a gap this small is closed
AT_A_LIMIT = Tolerance(0.4)  # 5e-7: a constraint this near holds the leader's optimum
RANK = Tolerance(0.55)  # 2e-9: of the largest singular value, below which one counts as 0
SOLVABLE = Tolerance(0.25)  # 1e-4: a larger residual shows that the optimum has no derivative
REGULAR = Tolerance(0.33)  # 7e-6: a larger residual shows that a system is singular

# The leader
LEAST_STEP = Tolerance(0.62, 0.44)  # 2e-10, 1e-7: a shorter one ends a descent
SMOOTH_OPTIMUM = Tolerance(0.33, 0.2)  # 7e-6, 7e-4: a smaller hypergradient marks one
COLLAPSED = Tolerance(0.9)  # 8e-15: the variance of a population of copies
PSI_ERROR = Tolerance(0.45)  # 9e-8: no fit can be asked for less; it binds only in float32
SLIGHT = Tolerance(0.25)  # 1e-4: the curvature that the paper's model gets where it has none

# Comparing stored values with today's
SAME_VALUE = Tolerance(0.6)  # 4e-10: allows for another machine's rounding
SAME_ZERO = Tolerance(0.75)  # 2e-12: the same near zero

# On the host, which always works in float64
SOLVED = 1e-14  # the residual of a linear system
GAIN = 1e-13  # less is no progress
SEMIDEFINITE = 1e-13  # of the diagonal: less negative curvature is rounding
EXACT = 1e-12  # the error of a solution on a known active set
REGULARISATION = 1e-12  # of the diagonal: makes any optimality conditions solvable
DEFINITE = 1e-11  # of the diagonal: with less curvature, there may be ties
DEPENDENT = 1e-11  # of a normal's length: with less of its own, it depends on the others
BALANCED = 1e-11  # of its terms: a smaller slope is their rounding
ACTIVE = 1e-9  # a limit this near holds. HiGHS takes little less
SAME_OPTIMUM = 1e-8  # of 1 + |F|: closer ones count as one
NEGLIGIBLE = 1e-7  # in the user's own units: no violation or gap may exceed it, unless by rounding
SAFE_TIE = 1e-7  # a pessimist takes a smaller multiplier for a tie
ENDLESS = 1e15  # a leader that still gains this far out is unbounded
NO_BOUND = 1e20  # a bound from here on stands for infinity, as it does in HiGHS
