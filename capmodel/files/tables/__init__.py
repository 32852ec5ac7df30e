"""Users' files to checked tables. The only code that guesses at formats."""
