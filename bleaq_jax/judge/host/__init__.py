"""Verdicts on the host, from bounds or from a search."""
