"""A live grid in the hands of a Python program."""
