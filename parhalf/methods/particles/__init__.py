"""Monte Carlo, with or without noise."""
