"""Files: NumPy archives, and the readers of problems."""
