"""Births and deaths of small groups of rows, with the components integrated out."""
