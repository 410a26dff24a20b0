"""The default method for followers with structure or needs of their own, run on the host."""
