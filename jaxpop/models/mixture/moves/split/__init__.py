"""Splitting one component into two, and merging two into one."""
