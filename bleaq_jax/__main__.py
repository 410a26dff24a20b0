"""`python -m bleaq_jax` is `bleaq-jax`."""

import sys

from bleaq_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
