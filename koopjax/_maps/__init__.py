"""Polynomials that stand for a flow: regions, projection, chains, statistics and storage."""
