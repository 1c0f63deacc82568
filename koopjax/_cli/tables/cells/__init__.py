"""What the text of a cell says: a number, a limit, a clock time or a date."""
