"""The moves that a user's model gets with no derivation."""
