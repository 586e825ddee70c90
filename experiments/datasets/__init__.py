"""The data of the experiments: simulated here, read from a folder, or downloaded."""
