"""The second step of reading a table: deciding which column holds what.

Start at `roles.find_layout`. It hands the columns out from a `ColumnPool`, one role after another,
and each of the other modules recognises one kind of column.
"""
