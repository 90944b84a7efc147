"""Blocks to images: calibrate, solve, check and predict the error."""
