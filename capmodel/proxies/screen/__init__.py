"""`screen`: proved bounds on a book's loss, from portfolios solved at a few anchor scenarios."""
