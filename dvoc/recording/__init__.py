"""Recordings: in memory, and as CSV or Parquet files."""

from dvoc.recording.table import Recording

__all__ = ["Recording"]
