"""Voltages in, currents out."""
