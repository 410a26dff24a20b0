"""The driver on the host, for followers with structure or needs of their own. Start at `driver`."""
