"""Scores and statistics, measured alike on the data and on a model."""
