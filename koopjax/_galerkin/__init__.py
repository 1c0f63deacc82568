"""The Galerkin projection of the Koopman generator, and its closed-form solution."""
