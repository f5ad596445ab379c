"""The ways to estimate coefficients. Each gives `Estimate`s for a `Question`."""
