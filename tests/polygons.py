"""Random linear and quadratic problems, solved by an enumeration of the follower's active sets."""

from itertools import combinations

import numpy as np

N, M, ROWS, REACH = 2, 2, 3, 2.0
BOX = np.full(N, -REACH), np.full(N, REACH)


def leader(xu, xl, p):
    return p["bend"] * (xu @ xu + xl @ xl) / 2 + p["c"][:N] @ xu + p["c"][N:] @ xl


def follower(xu, xl, p):
    return xl @ p["Q"] @ xl / 2 + (p["C"] @ xu + p["d"]) @ xl


def limits(xu, xl, p):
    return p["A"][:, :N] @ xu + p["A"][:, N:] @ xl - p["b"]


def draw(seed, curved_leader, curved_follower):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(M, M))
    return {
        "bend": float(curved_leader),
        "c": rng.normal(size=N + M),
        "Q": curved_follower * (root @ root.T + 0.2 * np.eye(M)),
        "C": curved_follower * rng.normal(size=(M, N)),
        "d": rng.normal(size=M),
        "A": rng.normal(size=(ROWS, N + M)),
        "b": rng.uniform(0.2, 2, ROWS),  # so that xu = 0 has an answer
    }


def exact_optimum(p):
    """Each active set makes (xu, xl) affine in two parameters, on a polygon of valid ones."""
    rows = np.vstack([p["A"], np.eye(M, N + M, N), -np.eye(M, N + M, N)])
    rhs = np.concatenate([p["b"], np.full(2 * M, REACH)])
    values = []
    for active in (list(s) for size in range(M + 1) for s in combinations(range(len(rhs)), size)):
        normals = rows[active, N:]
        system = np.block([[p["Q"], normals.T], [normals, np.zeros((len(active),) * 2)]])
        if np.linalg.matrix_rank(system) < len(system):
            continue
        forcing = np.block([[-p["C"], -p["d"][:, None]], [-rows[active, :N], rhs[active, None]]])
        affine = np.linalg.solve(system, forcing)  # (xl, multipliers) as a function of (xu, 1)
        point, one = np.vstack([np.eye(N, N + 1), affine[:M]]), np.eye(1, N + 1, N)
        slack = np.delete(rows @ point - rhs[:, None] * one, active, axis=0)
        sides = [slack, -affine[M:], point[:N] - REACH * one, -point[:N] - REACH * one]
        values += face_values(p, point, np.vstack(sides))
    return min(values)


def face_values(p, point, sides):
    """F at its stationary point on each face of the polygon `sides @ (xu, 1) <= 0`."""
    hessian = p["bend"] * point[:, :N].T @ point[:, :N]
    slope = point[:, :N].T @ (p["bend"] * point[:, N] + p["c"])
    for face in (sides[list(s)] for k in range(N + 1) for s in combinations(range(len(sides)), k)):
        system = np.block([[hessian, face[:, :N].T], [face[:, :N], np.zeros((len(face),) * 2)]])
        if np.linalg.matrix_rank(system) == len(system):
            xu = np.append(np.linalg.solve(system, -np.append(slope, face[:, N]))[:N], 1)
            if np.all(sides @ xu <= 1e-9):
                yield leader(*np.split(point @ xu, [N]), p)
