"""Propagate and identify ODEs through their Koopman operator, in JAX."""
