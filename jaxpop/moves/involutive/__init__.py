"""A user's own jump, as an auxiliary draw and a map that can be undone."""
