"""From functions to the diagonals of their derivatives."""
