"""The only source of a claim. Others propose answers and bring evidence; this room weighs it."""
