"""Weights, a correction and intervals, all learned on held-out entries."""
