"""Finding the rows that are one item: those with the same id in the same problem."""
