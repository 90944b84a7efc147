"""Metrics, simulation, tuning and figures."""
