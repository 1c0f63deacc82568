"""The search, which leads from first guesses to an optimum of the cost."""
