"""From raw readouts to a `Scan`: rules, placing, stacking and geometry."""
