"""A model as a script for another solver, which runs without hydrodask."""
