"""From components' losses to a group's loss, its SCR after tax, and its own funds."""
