"""Observed entries, the roles of their axes, scaling and gaps; and the limits of the machine."""
