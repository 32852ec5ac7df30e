"""`chebyshev`: interpolants for the entries of a matching programme."""
