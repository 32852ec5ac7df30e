"""From losses and their bounds to the SCR, its errors and its allocation."""
