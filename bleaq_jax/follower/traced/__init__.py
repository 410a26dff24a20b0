"""The search that asks nothing of a follower, as compiled code."""
