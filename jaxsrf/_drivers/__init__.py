"""What users run: runs, forecasts, studies, tuning and calibration."""
