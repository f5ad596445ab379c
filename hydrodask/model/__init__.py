"""Equations with coefficients."""
