"""The local kernel: full-rank regression along the ordered axes, with a covariance of series."""
