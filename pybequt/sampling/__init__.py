"""Schedules, several chains at once, checkpoints and targets, for any engine."""
