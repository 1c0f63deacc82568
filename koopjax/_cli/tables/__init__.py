"""Reading tables as people, instruments and spreadsheets save them.

The modules `measurements`, `inputs` and `states` each read one kind of table, in these steps:

1. `files` finds the header and the rows, and returns a `Table` of text.
2. `layout` gives the columns their roles.
3. `runs` turns the rows into series of numbers in time.
4. `doubts` checks each series against the columns that were left unused.

Every step calls on `cells`, which reads the text of a cell as a number or a time, and on
`headings`, which tells what a heading stands for.

One rule holds throughout: every column and line is either used or listed as unused. Where the data
themselves show that an unused one changes the meaning, the table is refused with a `Mistake`. Its
message gives the command-line options that settle the matter, the likeliest first, ready to be
pasted. `Reading` holds those options.

These terms are used in every file:

- A *line* is a line of the file, numbered from 1 as in messages. A *row* is an index into the rows
  of data, and a *column* is an index into the headings. Both count from 0.
- A *name* is what the model calls a state, an observation, an input or a parameter. A *heading* is
  what the table calls a column. Most comparisons *fold* both, so that case and spacing are ignored.
- A *wide* table has a column for each quantity. A *long* table has one column of values, and
  another whose cells say which quantity each row measures.
- A *run* is one experiment, which starts from one initial state. Its *label* is the text that tells
  its rows from those of other runs.
- A *channel* is the place where the table keeps one measured quantity or input. Its *key* is the
  quantity's name, such as `x`, or `x 2` for a replicate, which is a second column of that quantity.
- A *series* is the samples of one channel in one run.
- A *stamp* is a cell that holds a date, a clock time or a duration instead of a plain number.
- *Dosing records* are a table in the layout of the pharmacokinetics program NONMEM, whose rows are
  doses as well as measurements.
- A *note* is a remark on standard error about a choice that was made for the user.
"""
