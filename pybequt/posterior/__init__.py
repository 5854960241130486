"""Draws with their model: summaries, ArviZ and files."""
