"""The second step: which column holds what."""
