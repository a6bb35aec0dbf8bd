"""From the body of a table to typed columns."""
