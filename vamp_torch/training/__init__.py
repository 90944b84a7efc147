"""Lightning modules that train denoisers, and their data."""
