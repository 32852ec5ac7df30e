"""The ways of choosing a polynomial's terms and fitting them."""
