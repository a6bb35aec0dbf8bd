"""Updates from conditionals given the allocations."""
