"""From the caller's data to scaled observations and landmarks."""
