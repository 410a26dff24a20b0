"""Followers behind one `interface`, for a leader on the host."""
