"""Nested and multilevel Monte Carlo."""
