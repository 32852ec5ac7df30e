"""Risk factors: marginals, copulas and scenario draws."""
