"""From named arrays to a `ScanReader` or to pictures: axes, masks, maps and trajectories."""
