"""The search for a front: the rules of the leader, used for many aims at once."""
