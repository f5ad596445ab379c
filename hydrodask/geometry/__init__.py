"""Where particles and fields live: a box, the condition at each side, and an arena inside it."""
