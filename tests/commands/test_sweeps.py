import json

import pandas as pd
import pytest
import yaml

SMALL = "experiment=stress model=band_power data.subjects=4 data.seconds=16 data.effect=2"
SMALL = f"train --multirun {SMALL} cv.folds=2 controls=false ablations=0".split()


def scores_in(folder, jobs):
    files = (folder / str(job) / "metrics.json" for job in jobs)
    return [json.loads(file.read_text())["balanced_accuracy"] for file in files]


def test_a_sweep_lists_its_jobs_and_warns_of_the_best(cli, tmp_path):
    grid = "model.bands=[alpha],[nonsense],[gamma]"
    code, printed, _ = cli(*SMALL, grid, f"out={tmp_path}")
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert code == 2 and table["exit_code"].tolist() == [0, 2, 0]
    assert list(map(json.loads, table["model.bands"])) == [["alpha"], ["nonsense"], ["gamma"]]
    assert table["balanced_accuracy"].dropna().tolist() == pytest.approx(
        scores_in(tmp_path, [0, 2])
    )
    assert "Job 0 has the highest" in printed and "best of 2 scores is optimistic" in printed
    assert "optimistic" in json.loads((tmp_path / "run.json").read_text())["notes"][0]

    # Without overwrite=true the jobs are refused, and their results and rows stay.
    assert cli(*SMALL, "seed=5,6,7", "model.bands=[nonsense]", f"out={tmp_path}")[0] == 2
    again = pd.read_csv(tmp_path / "sweep.csv")
    pd.testing.assert_frame_equal(again.loc[[0, 2], table.columns], table.loc[[0, 2]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(optuna|sqlalchemy|hydra_plugins)")
def test_the_real_optuna_sweeper_finds_the_highest_score(cli, tmp_path):
    search = "model.bands=choice([alpha],[gamma],[nonsense])", "model.penalty=interval(0.1,10)"
    sweeper = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=1"
    _, printed, error = cli(*SMALL, *search, *sweeper, f"out={tmp_path}")
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert len(table) == 6 and table["balanced_accuracy"].nunique() > 1, error
    assert table["exit_code"].any(), "one trial should fail, without ending the search"
    best = table.loc[table["balanced_accuracy"].idxmax()]
    found = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert found["best_value"] == pytest.approx(scores_in(tmp_path, [best["job"]])[0])
    assert found["best_params"]["model.penalty"] == pytest.approx(best["model.penalty"])
    assert "optimistic" in printed and "lowest" not in printed
