"""From components' losses to a group's loss, its modelled SCR, and the position that is reported."""
