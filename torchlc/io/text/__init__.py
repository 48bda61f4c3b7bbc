"""From bytes to a sheet of cells, and from cells to numbers."""
