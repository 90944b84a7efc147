"""The steps from a scan to what a solver is given: read, prepare, calibrate and encode."""
