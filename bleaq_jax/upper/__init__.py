"""The leader: BLEAQ and its relatives."""
