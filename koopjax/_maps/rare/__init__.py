"""The probability of failure under a map's distribution, however rare failure is."""
