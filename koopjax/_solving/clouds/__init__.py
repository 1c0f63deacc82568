"""Concrete states, from a first sample to the last one that a polynomial leaves."""
