"""Legendre recurrences, index sets, quadrature and evaluation kernels, on the cube [-1, 1]^m."""
