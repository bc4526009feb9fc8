"""CSV and other tables: read as a grid by `reader`, or as named columns by `columns`."""
