"""Users' own models, written in NumPyro or as plain functions."""
