"""From first guesses to an optimum of the cost."""
