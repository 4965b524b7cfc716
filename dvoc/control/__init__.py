"""What a model is, and how one is stepped. Nothing here imports NumPy until it is compiled."""
