"""Finding a model's settings along warm-started paths, judged by held-out entries."""
