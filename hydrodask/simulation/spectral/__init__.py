"""Fourier modes, for smooth fields in a box that is periodic or has walls."""
