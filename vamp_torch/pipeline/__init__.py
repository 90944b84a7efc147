"""Scan -> calibrate -> solve -> image, for arrays and for files."""
