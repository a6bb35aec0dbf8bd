"""Densities, small matrices and sums over rows: what the model and its moves compute with."""
