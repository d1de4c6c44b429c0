"""How anything leaves the program: tables, the terminal, workbooks, and files that are ours."""
