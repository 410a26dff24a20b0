"""Several followers as one, whose answer is a Nash equilibrium.

Start at `game`. `joint` has their optimality conditions, `replies` looks for a follower who would
leave a solution of those, and `pieces` finds the leader's best among neighbouring solutions.
Those that do not affect each other need none of that: see `independent`.
"""
