"""Where in a grid of cells the column names and the data are."""
