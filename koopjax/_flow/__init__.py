"""Planning to a tolerance: flow maps, inputs, moments and storage."""
