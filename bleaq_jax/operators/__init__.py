"""The evolutionary operators that both levels share."""
