"""The follower's answer to a decision, and the evidence for it. Start at `choice`."""
