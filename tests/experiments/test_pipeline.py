import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments import __main__ as command
from experiments import paper_model, projection, scores, scoring
from experiments.baselines.problem import Result
from experiments.claims import evidence
from experiments.datasets import catalog
from experiments.figures import FIGURES
from experiments.methods import METHODS
from experiments.profiles import DEFAULT, PAPER, QUICK
from experiments.runner import Runner, workers
from experiments.studies import STUDIES
from experiments.timing import total_seconds


def test_list(capsys):
    assert command.main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(FIGURES)


@pytest.mark.parametrize(
    "flags", ["--slice 2", "--paper --slice 0", "--published --fmri a.nii", "--published --quick"]
)
def test_flags_that_conflict(flags):
    with pytest.raises(SystemExit, match="2"):
        command.main(["all", *flags.split()])


def test_a_figure_is_made_and_resumes(tmp_path, monkeypatch):
    image = nibabel.Nifti1Image(catalog.load("blobs").values, np.eye(4))
    image.to_filename(tmp_path / "own.nii")
    arguments = ["ranks", "--quick", "--jobs", "1", "--output", str(tmp_path)]
    arguments += ["--fmri", str(tmp_path / "own.nii")]
    assert command.main(arguments) == 0
    first = pd.read_csv(tmp_path / "ranks.csv")
    assert {"seed", "settings", "versions", "seconds", "all", "hidden", "converged"} <= set(first)
    assert first.dataset.iloc[-1].endswith("own.nii") and (tmp_path / "ranks.pdf").exists()
    min((tmp_path / "fits").iterdir()).unlink()
    calls, measure = [], scoring.measure
    monkeypatch.setattr(scoring, "measure", lambda fit: calls.append(fit) or measure(fit))
    assert command.main(arguments) == 0
    assert len(calls) == 1
    assert_array_equal(pd.read_csv(tmp_path / "ranks.csv").hidden, first.hidden)


def test_times_from_another_processor_are_taken_again(tmp_path, monkeypatch):
    def measure(fit):
        seconds = fit.settings["work"] * {"slow": 3, "fast": 1}[scoring.processor()]
        row = {"seconds": seconds, "processor": scoring.processor()}
        return fit._asdict() | row | {"settings": json.dumps(fit.settings)}

    monkeypatch.setattr(scoring, "measure", measure)
    fits = [scoring.Fit("blobs", 0.3, "mean", 0, {"work": work}) for work in (1, 2, 4, 8)]
    for name, count in ("slow", 3), ("fast", 4):
        monkeypatch.setattr(scoring, "processor", lambda name=name: name)
        with workers(1) as pool:
            rows = Runner(tmp_path, pool).run(fits[:count])
    assert [row["seconds"] for row in rows] == [3, 6, 12, 8]
    with workers(1) as pool:
        runner = Runner(tmp_path, pool)
        assert total_seconds(runner, rows) == pytest.approx(15)
        assert [row["seconds"] for row in runner.timed(fits)] == [1, 2, 4, 8]
        assert runner.run(fits) == rows
    assert len(list((tmp_path / "fits").iterdir())) == 4 + 3


def test_every_method_has_the_observed_entries_pasted_in(monkeypatch):
    def zeros(problem, seed):
        return Result(np.zeros(problem.data.shape))

    monkeypatch.setitem(METHODS, "mean", replace(METHODS["mean"], run=zeros))
    row, truth = scoring.measure(scoring.Fit("blobs", 0.4, "mean", 3, {})), catalog.load("blobs")
    hidden = truth.values[~truth.sample(0.4, 3).seen]
    assert_allclose(row["all"], np.linalg.norm(hidden) / np.linalg.norm(truth.values))
    assert_allclose(row["hidden"], 1)


@pytest.mark.parametrize("split", [1, 2, 3])
def test_the_loss_and_the_stopping_rule_are_the_papers(split):
    problem = catalog.load("blobs").sample(0.5, 0)
    data = problem.data / np.nanmax(problem.data)
    settings = {"rank_u": 3, "rank_v": 6, "n_landmarks": 8, "alpha": 0.05, "dtype": "float64"}
    model = paper_model.estimator(problem, 0, split=split, hadamard=(1, 1), **settings).fit(data)
    ((u, k, v),) = model.factors()
    estimate = np.tensordot(np.tensordot(u, k, 1), v, 1)
    loss = np.nansum((estimate - data) ** 2) / 2 + 0.05 / 2 * (np.sum(u**2) + np.sum(v**2))
    assert_allclose(model.history_[-1]["cost"], loss)
    assert model.stop_reason_ == "tol"
    before = model.set_params(max_iter=model.n_iter_ - 1).fit(data).reconstruct()
    assert np.linalg.norm(estimate - before) < 1e-4 * np.linalg.norm(before)
    assert not paper_model.fit(problem, 0, max_iter=2, **settings).converged


@pytest.mark.parametrize("profile", [DEFAULT, PAPER])
@pytest.mark.slow
def test_the_large_profiles_settings_are_accepted(profile):
    for dataset, small in ("ema", "village"), (profile.fmri[0], "blobs"):
        problem = catalog.load(small).sample(0.5, 0)
        for name, space in profile.spaces(dataset).items():
            if not space.exhaustive:
                assert all(space.start[key] in each.values for key, each in space.ladders.items())
            if name != "impute":
                settings = QUICK.sized(name, replace(space, retuned=())).start
                assert np.isfinite(METHODS[name].run(problem, 0, **settings).estimate).all()


def test_the_paper_profile_has_the_papers_grid():
    grid = pd.DataFrame(PAPER.spaces("ema")["krettah-1"].grid())
    assert set(grid.n_landmarks) == set(range(50, 151, 10))
    assert len(grid.groupby(["rank_u", "rank_v"])) == 144 and grid.rank_v.max() == 96
    assert len(PAPER.depths("ema", "krettah-6")) == 9 and PAPER.runs == 10


def test_a_slice_runs_on_dask(tmp_path):
    small = replace(PAPER, networks=(), fmri=("blobs",), fmri_depths=((1, 1),))
    space = small.fmri_spaces["krettah-1"].starting({"max_iter": 2})
    with workers(1, "local") as pool:
        runner = Runner(tmp_path, pool)
        rows = projection.sample(replace(small, fmri_spaces={"krettah-1": space}), runner, 2)
    assert [row["grid"] for row in rows] == [11 * 12 * 12 * 5 * 3 * 5] * 2
    assert rows[0]["settings"] != rows[1]["settings"] and rows[0]["steps"] == 2


def test_the_projection_continues_only_the_fits_that_were_stopped(tmp_path, monkeypatch):
    steps = [((1, 1), 50), ((1, 2), 100), ((2, 2), 300), ((1, 2), 2000)]
    fits = [
        {"role": "final", "settings": json.dumps({"hadamard": d}), "steps": n} for d, n in steps
    ]
    scores.write(fits, tmp_path / "hadamard.csv")
    monkeypatch.setattr(scores, "PUBLISHED", tmp_path)
    row = {"dataset": "ema", "method": "krettah-1", "settings": json.dumps({"hadamard": (1, 2)})}
    row |= {"grid": 1000, "steps": 10, "seconds": 25, "solver_seconds": 20}
    report = projection.report(pd.DataFrame([row | {"converged": c} for c in (True, False)]))
    assert " 315.0 " in report and "1,000 fits" in report


def test_the_published_scores_give_the_documented_tables(tmp_path):
    assert command.main(["lcurve", "--published", "--output", str(tmp_path)]) == 0
    assert (tmp_path / "lcurve.png").exists()
    tables = {study: scores.read(scores.PUBLISHED / f"{study}.csv") for study in STUDIES}
    page = (Path(__file__).parents[2] / "docs" / "reproduction.md").read_text(encoding="utf-8")
    for table in evidence(tables).split("\n\n"):
        assert table in page
    for table in tables.values():
        assert table.seed.nunique() >= 3
        assert "on_edge" not in table or table.on_edge.isna().all()
