"""The observations: their checks, windows and features, and how their rows depend on each other."""
