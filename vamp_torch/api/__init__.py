"""The Python interface for daily work: arrays in, arrays out."""
