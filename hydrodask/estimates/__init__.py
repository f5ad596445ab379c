"""What every estimator is given and what it hands to the verdict."""
