"""The integrator: adaptive steps, explicit or implicit, for many states side by side."""
