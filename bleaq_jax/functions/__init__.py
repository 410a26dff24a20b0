"""The only code that touches a user's function: it reads, scales, counts and calls it."""
