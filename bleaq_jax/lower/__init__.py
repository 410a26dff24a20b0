"""The follower: local solves, evolution, ties, the check and implicit derivatives."""
