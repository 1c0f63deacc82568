"""The polynomial method as one pure function, which works under every transformation."""
