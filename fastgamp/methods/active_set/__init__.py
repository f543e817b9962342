"""Proximal Newton steps on working sets."""
