"""All output: tables, the terminal, workbooks, and the rules for overwriting files."""
