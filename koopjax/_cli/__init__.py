"""The command line, which reads models and tables from files and prints results.

`main.py` parses the arguments and runs one of the `commands/`. Those read their equations with
`models/` and their data with `tables/`. A fault in a user's file is raised as a `Mistake`.
"""
