"""Calls in other threads, processes and hosts. Nothing here is about optimisation."""
