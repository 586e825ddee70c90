"""Tables as tensors and back: the roles of their columns, and their calendar."""
