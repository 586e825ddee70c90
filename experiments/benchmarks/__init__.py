"""Speed, memory and accuracy, measured as ratios within one run."""
