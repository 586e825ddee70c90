"""A cube as overlapping tiles, each of which is filled by a task of a Dask graph."""
