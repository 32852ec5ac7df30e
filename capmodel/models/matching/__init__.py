"""The matching-portfolio linear programme."""
