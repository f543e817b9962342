"""Reading A a column at a time."""
