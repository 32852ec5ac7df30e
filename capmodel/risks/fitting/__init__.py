"""Marginals and a copula fitted to past data."""
