"""From named arrays to a `Scan` or to pictures: axes, masks, maps and trajectories."""
