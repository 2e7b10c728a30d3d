"""Tuning a filter's leaves by gradient."""
