"""Files in and out, to and from one `Scan` type. NumPy only."""
