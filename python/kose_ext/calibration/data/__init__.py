"""The observations: their checks, how their rows depend on each other, and smaller stand-ins."""
