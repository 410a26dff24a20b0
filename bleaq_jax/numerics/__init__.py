"""Descent, quadratic programs, least squares, operators and random numbers: nothing bilevel."""
