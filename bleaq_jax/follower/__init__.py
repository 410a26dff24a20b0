"""The follower's answer to a decision, and the check of it."""
