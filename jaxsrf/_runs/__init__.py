"""Runs, smoothers and forecasts over a record."""
