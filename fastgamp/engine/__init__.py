"""The problem, the one loop that runs every method, damping, stopping and certificates."""
