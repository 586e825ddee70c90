"""What `Imputer` learns: KReTTaH models, local kernels and their combination."""
