"""What is estimated from the data before a solve: scale, noise level, coil maps and virtual coils."""
