"""Twenty systems with known laws through the default command, beside PySINDy's weak form."""
