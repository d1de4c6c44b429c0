"""Any table as rows and numbers, whatever it is about: text, workbooks and Parquet."""
