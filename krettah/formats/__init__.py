"""Reading and writing data, masks and graphs, with one module for each format."""
