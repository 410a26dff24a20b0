"""Descent on a quadratic model with linearised constraints, shared by both levels."""
