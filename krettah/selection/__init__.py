"""Choosing settings, and averaging fits, from held-out entries."""
