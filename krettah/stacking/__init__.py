"""Folds, weights, a correction, intervals and draws, for ingredients known only by name."""
