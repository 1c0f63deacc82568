"""Asking when an unused column, or the order of the rows, could change what was read."""
