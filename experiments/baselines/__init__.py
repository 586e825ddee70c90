"""Other ways to fill gaps. Each is a function ``(problem, seed, **settings) -> tensor``.

The result is the method's own estimate of every entry, observed ones included.
"""
