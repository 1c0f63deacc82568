"""Reading the text of a cell as a number, a censored value, a clock time or a date."""
