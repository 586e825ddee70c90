"""Simulates the tensor of `krettah demo`: python -m experiments.make_demo_data"""

from pathlib import Path

import numpy as np

from experiments.datasets.traffic import simulate, small_town

if __name__ == "__main__":
    town = small_town()
    flows = simulate(town, steps=96, runs=7, seconds=300, platoon=2)
    target = Path(__file__).parents[1] / "krettah" / "demo_traffic.npz"
    np.savez_compressed(target, flows=flows.astype(np.uint16), edges=town.edges)
    print(f"{target.name}: shape {flows.shape}, mean {flows.mean():.1f}")
