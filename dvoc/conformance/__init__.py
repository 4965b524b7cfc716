"""The bench: one unit through the grid-forming tests of MISO's BPM-015, appendix H."""
