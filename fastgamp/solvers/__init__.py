"""The methods, one to a file, with the driver that they share and the `auto` policy."""
