"""The model's values for every run, with their sensitivities to the unknowns."""
