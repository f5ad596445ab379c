"""The trajectories that particle simulations write."""
