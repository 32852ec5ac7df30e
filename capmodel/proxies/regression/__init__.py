"""The methods that fit a polynomial straight to the loss."""
