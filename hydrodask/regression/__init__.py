"""Moments, sparse selection and uncertainty."""
