"""The third step of reading a table: from its rows to each run's series, in the equations' time.

Start at `series.read_samples`. It has `timeline` read the times and `labels` group the rows into
runs. `dosing` turns a run's dosing records into doses.
"""
