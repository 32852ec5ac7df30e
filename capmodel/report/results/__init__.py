"""What stages hand back, typed; and the parts of it that several stages share."""
