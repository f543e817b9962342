"""Genotypes as people have them: at two bits, and with missing calls."""
