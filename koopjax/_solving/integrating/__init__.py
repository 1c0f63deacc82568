"""The direct method: each state is integrated twice, and the two runs are compared."""
