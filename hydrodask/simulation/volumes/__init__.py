"""Finite volumes, for fronts, shocks, empty regions, open or given sides, and arenas."""
