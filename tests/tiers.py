"""Leave single cases of a parametrised test to `make test-all`."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_among(names, *chosen):
    """All of `names`, with those `chosen` marked slow."""
    assert set(chosen) <= set(names)
    return [slow(name) if name in chosen else name for name in names]
