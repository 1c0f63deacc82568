"""A plain `solve` of concrete states: a sample, a polynomial, and the states that it leaves."""
