"""How far an iterate is from the minimiser of a convex problem."""
