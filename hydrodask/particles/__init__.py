"""Tracks: gaps, velocities and orientations."""
