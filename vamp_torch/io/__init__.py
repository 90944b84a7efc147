"""Files in and out, to and from one `ScanReader` type. NumPy only."""
