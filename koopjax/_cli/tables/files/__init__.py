"""The first step of reading a table: from the bytes of a file to a `Table` of text cells.

Start at `opening.read_table`. It decodes the text, or has `workbook` turn a sheet into text. Then
`header` finds the header, `body` reads the rows below it, and `summaries` drops rows like `Total`.
`lines` splits the lines into cells, and `blocks` explains the failure if no header is found.
"""
