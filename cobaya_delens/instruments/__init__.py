"""Real surveys: frequency channels, foregrounds, their combination, and outside tracers."""
