"""Scans of known images, which training and evaluation share."""
