"""The default method, as one compiled program."""
