"""Metrics, tuning and figures."""
