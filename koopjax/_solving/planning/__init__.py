"""A polynomial: its region, its nodes, its projection and its check."""
