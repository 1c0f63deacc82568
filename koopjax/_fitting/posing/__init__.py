"""The arguments of a fit, checked: the data, the unknowns, the noise and the prior."""
