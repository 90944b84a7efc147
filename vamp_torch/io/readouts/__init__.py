"""From raw readouts to a `ScanReader`: rules, placing, stacking and geometry."""
