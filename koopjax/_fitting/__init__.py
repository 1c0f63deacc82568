"""Parameter identification: observations, the objective, optimisers and uncertainty."""
