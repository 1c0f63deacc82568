"""Steady states, as outputs at an infinite time."""
