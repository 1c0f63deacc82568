"""Legendre recurrences, index sets, quadrature and evaluation kernels, on the cube [-1, 1]^m.

A box of states is scaled to that *cube*, and `z` is a point in it. A *term* is a product of one
polynomial for each axis, and its *multi-index* lists their degrees. In shapes, `n` counts the
terms.
"""
