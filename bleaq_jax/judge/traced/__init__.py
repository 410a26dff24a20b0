"""Verdicts inside a compiled program, from a search."""
