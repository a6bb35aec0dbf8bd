"""The mixture's own moves, and the sweeps made of them."""
