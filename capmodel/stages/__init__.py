"""One module per command: settings and earlier tables in, tables and a summary out."""
