"""Simulated candidates beside the data: statistics, ranking and calibration."""
