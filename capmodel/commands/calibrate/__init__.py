"""`calibrate`: a table of past data in, a `risks` section and the evidence for it out."""
