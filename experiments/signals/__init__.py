"""The field's hard problems as plain NumPyro models, and how long their answers take."""
