"""Reads any table as rows and numbers, from text files, workbooks and Parquet."""
