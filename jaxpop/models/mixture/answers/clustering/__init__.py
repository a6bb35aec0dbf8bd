"""From draws of components to clusters of rows, in NumPy."""
