"""The link between the emulator and the inverters. It imports no NumPy."""
