"""Starting points, and Pymanopt's optimizers run to a fitted model."""
