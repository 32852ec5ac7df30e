"""Stress testing by re-weighting scenarios."""
