"""Reading tables as people, instruments and spreadsheets save them.

`measurements`, `inputs` and `states` each read one kind of table, in these steps:

1. `files` finds the header and the rows, and gives a `Table` of text.
2. `layout` gives the columns their roles.
3. `runs` turns the rows into series of numbers in time.
4. `doubts` holds each series against the columns that were left unused.

`cells` tells what a text says as a number or a time. One rule holds throughout: every column and
line is used or listed as unused. Where the data themselves show that an unused one changes the
meaning, a `Mistake` gives the options that settle it, the likeliest first, ready to be pasted.
`Reading` holds those options.
"""
