"""How a run can end, and what can be known of its follower."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. Stored results hold these numbers, so they never change."""

    CONVERGED = 0
    BUDGET_SPENT = 1
    UPPER_INFEASIBLE = 2
    LOWER_INFEASIBLE = 3
    UPPER_UNBOUNDED = 4
    LOWER_UNBOUNDED = 5
    CHECK_FAILED = 6
    NOT_FINITE = 7
    INVALID_BOUNDS = 8
    STOPPED = 9
    RUNNING = 10
    SOLVER_BEATEN = 11
    UNCONFIRMED = 12
    UNRESOLVED = 13
    NO_EQUILIBRIUM = 14


class Structure(IntEnum):
    """What the follower was proved to be. Its constraints are linear unless GENERAL or CONVEX."""

    GENERAL = 0
    LINEAR = 1
    QUADRATIC = 2  # and convex
    PIECEWISE_LINEAR = 3  # through `abs`, `max` and `min`
    PIECEWISE_QUADRATIC = 4
    CONVEX = 5  # but none of those


class Check(IntEnum):
    """How the follower's answer was checked. The last three are proofs."""

    STATISTICAL = -1  # a search, and a test on noisy samples
    NONE = 0
    SEARCH = 1
    CERTIFICATE = 2  # a duality gap
    ENUMERATION = 3
    BRANCH_AND_BOUND = 4


MESSAGES = {
    Status.CONVERGED: "The search converged, and the answer passed the check.",
    Status.BUDGET_SPENT: "The budget ran out before the search converged. Raise it, or pass this "
    "xu as x0 to go on from here.",
    Status.UPPER_INFEASIBLE: "No feasible point was found: the follower's answers never met the "
    "leader's (upper) constraints. Check their signs (ineq <= 0), or pass a feasible x0.",
    Status.LOWER_INFEASIBLE: "No feasible point was found: the follower's (lower) constraints "
    "could not be met at any xu tried. Check their signs (ineq <= 0), or pass a feasible x0.",
    Status.UPPER_UNBOUNDED: "The leader's objective is unbounded. Add bounds or constraints to "
    "the upper level, or check `maximize`.",
    Status.LOWER_UNBOUNDED: "The follower's objective is unbounded, so it has no answer. Add "
    "bounds or constraints to the lower level, or check `maximize`.",
    Status.CHECK_FAILED: "The check kept finding follower answers that the search had missed. "
    "Narrow the follower's bounds, try another seed, or mark its objective noisy=True if it is.",
    Status.NOT_FINITE: "The functions were not finite (NaN or infinite) at any point tried. "
    "Evaluate them by hand, and narrow the bounds to where they are defined.",
    Status.INVALID_BOUNDS: "The bounds are reversed or NaN. Make low <= high at both levels.",
    Status.STOPPED: "The run was stopped before the search converged. Resume it from its "
    "checkpoint, or pass this xu as x0.",
    Status.RUNNING: "The run has not ended. Keep calling `step` until `state.done`.",
    Status.SOLVER_BEATEN: "The follower's solver was beaten: at this xu the check found a better "
    "answer than the solver's xl. Mend the solver; `verify(problem, xu, xl).xl` is that answer.",
    Status.UNCONFIRMED: "The answer passed the check, but the search did not find it a second "
    "time, so a better one may well exist. Try more seeds, or a larger population.",
    Status.UNRESOLVED: "The answer passed the check, but the noise hides whether it is an optimum: "
    "F is too flat for it, the best point lies at a jump or an edge, or the follower has several "
    "answers. Average inside the black box, or state the edge as a constraint.",
    Status.NO_EQUILIBRIUM: "No equilibrium was found at any xu tried: some follower could always "
    "gain by moving alone. There may be none if a follower is not convex, or not bounded.",
}
