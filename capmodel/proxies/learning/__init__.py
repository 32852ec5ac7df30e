"""A proxy that learns the SCR of a black-box model from a few hundred heavy runs. See docs/methods/learning.md."""
