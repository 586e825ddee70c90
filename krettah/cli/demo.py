"""`krettah demo`. The data is made by experiments/make_demo_data.py."""

from argparse import Namespace
from importlib.resources import files
from itertools import count
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from krettah.cli.console import Notes, progress_bar
from krettah.cli.job import error_table, exit_status
from krettah.core.atomic import check_writable, replacing
from krettah.core.baselines import relative_error, simple_fills
from krettah.core.observations import observe
from krettah.imputer import Imputer
from krettah.report.plots import plot_slice

_HIDDEN = 0.6


def _free_name() -> str:
    names = (f"krettah-demo{f'-{k}' if k > 1 else ''}.png" for k in count(1))
    return next(name for name in names if not Path(name).exists())


def run(arguments: Namespace, notes: Notes) -> int:
    output = arguments.output or ("krettah-demo.png" if arguments.overwrite else _free_name())
    check_writable(output, arguments.overwrite)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    if Path(output).suffix[1:].lower() not in ("png", "pdf", "svg", "jpg"):
        raise ValueError(f"The name {output} must end with .png, .pdf, .svg or .jpg")
    with files("krettah").joinpath("demo_traffic.npz").open("rb") as stream:
        truth = np.load(stream)["flows"].astype(float)
    hidden = np.random.default_rng(0).random(truth.shape) < _HIDDEN
    data = np.where(hidden, np.nan, truth)
    print("Simulated traffic: {} roads, {} time steps, {} days.".format(*truth.shape), end=" ")
    print(f"{_HIDDEN:.0%} of the counts are hidden.\n", flush=True)
    with progress_bar() as advance:
        model = Imputer(time_axis=1, effort="fast", random_state=0, callback=advance)
        filled = model.fit_transform(data)
    fills = {"KReTTaH": filled[hidden], **simple_fills(observe(data), np.flatnonzero(hidden), 1)}
    print(error_table({name: relative_error(fill, truth[hidden]) for name, fill in fills.items()}))

    panels = {"Truth": truth, "Observed": data, "Filled": filled}
    for ax, (title, values) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        plot_slice(values, ax=ax, vmin=0, vmax=np.percentile(truth, 99.8))
        ax.set(title=title, xlabel="time step")
    figure.axes[0].set_ylabel("road")
    figure.colorbar(ax.images[0], ax=ax, label="vehicles")
    with replacing(output, arguments.overwrite) as temporary:
        figure.savefig(temporary, dpi=110)
    print(f"\nPicture of one day: {output}")
    return exit_status(model)
