"""Polynomial eigenfunctions on nested boxes around an attractor, with their errors. On the host."""
