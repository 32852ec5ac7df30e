"""One risk factor's distribution."""
