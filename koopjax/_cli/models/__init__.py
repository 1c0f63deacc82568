"""Reading models: from a TOML file of formulas to a vector field."""
