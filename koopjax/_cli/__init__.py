"""The command line: files, equations as text and terminal output."""
