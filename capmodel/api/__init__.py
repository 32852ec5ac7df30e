"""The Python API. Import these names from `capmodel` itself."""
