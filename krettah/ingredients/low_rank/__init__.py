"""Choosing KReTTaH's settings on held-out entries. docs/search.md says how the parts meet."""
