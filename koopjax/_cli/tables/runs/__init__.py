"""The third step: from the rows to the series of each run, in the time of the equations."""
