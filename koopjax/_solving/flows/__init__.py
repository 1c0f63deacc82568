"""Flow maps: polynomials for a whole domain, to keep."""
