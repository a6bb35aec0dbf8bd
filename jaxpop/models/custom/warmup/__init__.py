"""What the host learns between rounds of warm-up, for the proposals of a user's model. In NumPy."""
