"""Fields that are already on a grid, and so enter after coarse-graining."""
