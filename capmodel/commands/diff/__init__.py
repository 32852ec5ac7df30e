"""`diff` and its analysis of change: two run folders in, tables out."""
