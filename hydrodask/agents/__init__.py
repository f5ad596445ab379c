"""Particle models that make synthetic data."""
