"""Figures. Each takes axes or makes them, returns the figure, and never shows it."""
