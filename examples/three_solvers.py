"""KReTTaH's problem under steepest descent, conjugate gradients and trust regions."""

from importlib.resources import files

import numpy as np
from matplotlib.figure import Figure

from krettah import KReTTaH

with files("krettah").joinpath("demo_traffic.npz").open("rb") as stream:
    flows = np.load(stream)["flows"]
seen = np.random.default_rng(0).random(flows.shape) < 0.4

histories = {}
for optimizer, steps in ("sd", 300), ("cg", 150), ("tr", 25):
    model = KReTTaH(
        ranks=6, n_landmarks=12, time_axis=1, optimizer=optimizer, max_iter=steps, tol=0
    )
    histories[optimizer] = model.fit(flows, seen).history_

figure = Figure(figsize=(9, 3.5), layout="constrained")
for ax, x in zip(figure.subplots(1, 2, sharey=True), ("iteration", "seconds"), strict=True):
    for optimizer, history in histories.items():
        ax.loglog(
            *([record[key] for record in history[1:]] for key in (x, "cost")), label=optimizer
        )
    ax.set(xlabel=x, ylabel="cost")
ax.legend()
figure.savefig("convergence.png")
print(
    "Wrote convergence.png. Last costs:", {k: round(h[-1]["cost"], 1) for k, h in histories.items()}
)
