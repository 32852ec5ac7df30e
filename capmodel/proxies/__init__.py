"""Proxy methods: each one's settings, traits, fitting and result. The mathematics is in `proxy`."""
