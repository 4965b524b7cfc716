"""MATPOWER's cases, as scripts and as MAT-files."""
