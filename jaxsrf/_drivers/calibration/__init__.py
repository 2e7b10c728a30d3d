"""Fit parameters to a whole record, by repeated analyses."""
