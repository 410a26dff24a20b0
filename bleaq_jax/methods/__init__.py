"""The leader's search."""
