"""The methods, one to a file, and the policy of ``auto``."""
