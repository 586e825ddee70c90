"""Reading and writing data, graphs and models."""
