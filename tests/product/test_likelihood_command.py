import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import gbsvalidate as gv
from gbsvalidate.inference.likelihood import evaluation

QUICK = {"counts": "2-4", "shots": 400, "rivals": "squashed"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return gv.simulate(tmp_path_factory.mktemp("run") / "six", modes=6, shots=8000)


def test_the_command_says_what_it_chose_and_writes_its_files(cli, run, tmp_path):
    done = cli("likelihood", run)
    assert done.exit_code == 0
    assert "first 3 modes" in done.stdout
    assert "all 6 modes" in done.stdout
    folder = tmp_path / "reports" / "six"
    names = {"likelihood.html", "likelihood.json", "probabilities.parquet"}
    assert {path.name for path in folder.iterdir()} == names
    page = (folder / "likelihood.html").read_text(encoding="utf-8")
    for section in ("bayesian", "cross-entropy", "distances", "grouped"):
        assert "<img" in page.split(f'<h2 id="{section}"')[1].split("<h2")[0]
    summary = json.loads((folder / "likelihood.json").read_text(encoding="utf-8"))
    assert set(summary["rivals"]) == {"squashed", "thermal", "distinguishable", "coherent"}

    table = pd.read_parquet(folder / "probabilities.parquet")
    counts = pd.read_parquet(run / "samples.parquet").to_numpy()
    assert len(table) == sum(sum(part["shots"]) for part in summary["chosen"])
    assert (counts.cumsum(axis=1)[table.shot, table.modes - 1] == table.total).all()


def test_a_favoured_rival_exits_1_and_too_few_shots_3(cli, run):
    options = "--counts", "2-4", "--rivals"
    assert cli("likelihood", run, *options, "squeezed", "--target", "squashed").exit_code == 1
    assert cli("likelihood", run, *options, "squashed", "--shots", 2).exit_code == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--counts", "4-2"], "counts: is '4-2'. Give totals"),
        (["--counts", "many"], "counts: is 'many'"),
        (["--counts", "90"], "The run has totals of 0–"),
        (["--shots", "0"], "shots: is 0"),
        (["--subsystems", "3,7"], "subsystems: 7 is more than the run's 6 modes"),
        (["--subsystems", "3", "--selected"], "Drop --subsystems"),
        (["--rivals", "sqashed"], "Did you mean 'squashed'?"),
    ],
)
def test_bad_options_name_their_remedy(cli, run, words, message):
    done = cli("likelihood", run, *words)
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_job_of_days_is_refused_with_the_option_that_helps(tmp_path):
    bright = gv.simulate(
        tmp_path, modes=80, squeezing=1.3, hypothesis="thermal", detector="threshold", shots=20_000
    )
    with pytest.raises(gv.InputError, match=r"^counts: .* (days|years) .* lower --counts"):
        gv.likelihood(bright, counts="33-38")
    with pytest.raises(gv.InputError, match=r"^counts: .* 41 clicks is out of reach"):
        gv.likelihood(bright, counts=41)


def test_an_interrupted_job_resumes_and_repeats_nothing(run, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "SECONDS_PER_TASK", 2e-5)
    expected, checkpoint = gv.likelihood(run, **QUICK).to_dict(), tmp_path / "kept"
    computed, work = [], evaluation._log_probabilities

    def counting(light, detector, patterns):
        computed.append((light.spectrum()[0].min(), patterns.tobytes()))
        return work(light, detector, patterns)

    def interrupt(stage, fraction):
        if stage.startswith("Probabilities") and fraction > 0.3:
            assert "left" in stage
            raise KeyboardInterrupt

    monkeypatch.setattr(evaluation, "_log_probabilities", counting)
    with pytest.raises(KeyboardInterrupt):
        gv.likelihood(run, **QUICK, checkpoint=checkpoint, progress=interrupt)
    with closing(sqlite3.connect(checkpoint)) as database:
        assert database.execute("select count(*) from done").fetchone() == (len(computed),)
    before = set(computed)
    computed.clear()
    assert gv.likelihood(run, **QUICK, checkpoint=checkpoint).to_dict() == expected
    assert computed
    assert not before & set(computed)

    # Work for another light is not taken for this one's.
    other = gv.likelihood(run, **QUICK, refit=False, checkpoint=checkpoint).to_dict()
    assert other == gv.likelihood(run, **QUICK, refit=False).to_dict() != expected
    checkpoint.write_bytes(b"not a database" * 100)
    with pytest.raises(gv.InputError, match="Delete that file"):
        gv.likelihood(run, **QUICK, checkpoint=checkpoint)


def test_threads_and_clusters_give_the_same_numbers(run, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = QUICK | {"counts": "2,7", "subsystems": [4]}
    expected = gv.likelihood(run, **options).to_dict()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert gv.likelihood(run, **options).to_dict() == expected
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.Client(processes=False, n_workers=1, set_as_default=False, **local) as client:
        assert gv.likelihood(run, **options, scheduler=client).to_dict() == expected


def test_real_shots_give_their_reference_log_probabilities(hardware):
    folder = hardware / "jiuzhang1-shots"
    result = gv.likelihood(folder, counts="21-22", rivals="squashed")
    found = result.probabilities.set_index("shot")
    reference = pd.read_csv(folder / "log_probabilities.csv").query("clicks <= 22")
    columns = ["squeezed", "squashed"]
    np.testing.assert_allclose(
        found.loc[reference.shot, columns], reference[columns], atol=1e-8, rtol=0
    )
    assert result.to_dict()["selected"]
    assert result.verdict == "inconclusive"

    # ΔH less the mean log ratio is the normalisers', which are published with their errors.
    ours, theirs = (
        np.load(hardware / "jiuzhang1" / f"total_clicks_{name}.npy") for name in columns
    )
    for row in result.delta_h.dropna(subset="total").itertuples():
        shots, (a, da), (b, db) = (
            found[found.total == row.total],
            ours[:, row.total],
            theirs[:, row.total],
        )
        normaliser = row.value - (shots.squeezed - shots.squashed).mean()
        assert abs(normaliser - np.log(b / a)) < 4 * np.linalg.norm(
            [da / a, db / b, row.normaliser_error]
        )


def test_a_published_histogram_is_tested_and_decides_nothing(hardware, cli, tmp_path):
    done = cli("likelihood", hardware / "borealis-72", "--rivals", "thermal", "--out", tmp_path)
    assert done.exit_code == 3
    squeezed, thermal = json.loads((tmp_path / "likelihood.json").read_bytes())["grouped"]
    published = pd.read_parquet(hardware / "borealis-72" / "histogram.parquet")
    assert squeezed["bins"] == (published["count"] >= 10).sum()
    assert squeezed["z"] < thermal["z"]
    assert "<img" in (tmp_path / "likelihood.html").read_text(encoding="utf-8")
