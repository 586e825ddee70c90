"""The loss and its derivatives, as a Pymanopt problem."""
