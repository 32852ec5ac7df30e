"""Proxies, their fitters, their error bounds and their validation."""
