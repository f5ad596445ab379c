"""Kernels, bases, smoothing, derivatives and spectra."""
