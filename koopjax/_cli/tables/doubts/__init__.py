"""The fourth step of reading a table: asking whether what was left unused changes the meaning.

Most unused columns are harmless, so the user is asked only where the data show that one matters.
`clocks` looks for a missing part of the time, `labels` for runs that were pooled by mistake, and
`values` for units, flags and doses. `curves` holds the numerical tests that `labels` relies on.
"""
