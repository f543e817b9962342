"""Matrices whose every entry is stored."""
