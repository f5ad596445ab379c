"""One law across the conditions of an experiment."""
