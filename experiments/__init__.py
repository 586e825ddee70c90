"""The paper's figures, its baselines, and benchmarks. Runs from a checkout."""
