"""The bridge from NumPyro."""
