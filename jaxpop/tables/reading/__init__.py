"""From a file, a frame or an array to the body of a table."""
