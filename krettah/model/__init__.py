"""One KReTTaH model: its specification, the only path that fits it, and the result."""
