"""Moves between sets of predictors."""
