"""An MRD server: one scan for each TCP connection, answered with its images."""
