"""Writing a command's output file."""

from dvoc.common.writing import write_file

__all__ = ["write_file"]
