"""The `bleaq-jax` command."""

from bleaq_jax.cli.commands import main

__all__ = ["main"]
