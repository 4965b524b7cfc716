"""A run in one process, unpaced."""
