"""Published moments and histograms, against the shots that they were reduced from."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from runs import draw, write

import gbsvalidate as gv
from gbsvalidate.model.circuits import random_model

MODEL, SHOTS = random_model(seed=5), 100_000
MOMENTS = f'[moments]\npath = "moments.parquet"\nshots = {SHOTS}\n'
HALVES = '[[histograms]]\npath = "halves.parquet"\ngroups = 2\n'
ENDS = '[[histograms]]\npath = "ends.parquet"\ngroups = [[0, 7]]\n'


def publish(folder, counts, tables, *, detector="pnr", without=()):
    """Write the shots' summaries, and a manifest that names `tables` in place of the shots."""
    write(folder, MODEL, counts, detector=detector)
    every = [own for k in (1, 2, 3) for own in combinations_with_replacement(range(8), k)]
    tuples = [list(own) for own in every if detector == "pnr" or len(set(own)) == len(own)]
    rows = [(own, counts[:, own].prod(axis=1).mean()) for own in tuples if own not in without]
    pd.DataFrame(rows, columns=["modes", "value"]).to_parquet(folder / "moments.parquet")
    halves, ends = counts.reshape(-1, 2, 4).sum(axis=2), counts[:, [0]] + counts[:, [7]]
    for name, totals in (("halves", halves), ("ends", ends)):
        cells = pd.DataFrame(totals).add_prefix("group").value_counts().reset_index()
        cells.to_parquet(folder / f"{name}.parquet")
    manifest = folder / "run.toml"
    manifest.write_text(manifest.read_text().split("[samples]")[0] + tables)
    return folder


@pytest.fixture(scope="module")
def counts():
    return draw(MODEL.light("squeezed"), SHOTS)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_summaries_give_the_cumulants_of_their_shots(tmp_path, counts, detector):
    counts = counts if detector == "pnr" else counts.clip(max=1)
    run = publish(tmp_path, counts, MOMENTS + HALVES, detector=detector)
    published = gv.validate(run, order=3, tolerance=0)
    recorded = gv.validate(run, samples=run / "samples.parquet", order=3, rivals=[])
    assert published.verdict == "pass"
    np.testing.assert_allclose(published.cumulants.measured, recorded.cumulants.measured, rtol=1e-7)
    assert np.median(published.cumulants.error / recorded.cumulants.error) == pytest.approx(
        1, abs=0.1
    )
    table = published.comparisons
    assert (table.approximate == (table.family != "grouped")).all()
    page = published.save(tmp_path).read_text(encoding="utf-8")
    assert "approximate" in page
    assert "need shots" in page


def test_a_spoof_fails_on_either_summary_alone(tmp_path):
    spoof = draw(MODEL.light("squashed"), SHOTS)
    for tables in (MOMENTS, HALVES):
        result = gv.validate(publish(tmp_path, spoof, tables))
        assert (result.verdict, result.nearest) == ("fail", "squashed")
        assert result.save(tmp_path).exists()


def test_groups_are_numbered_through_several_histograms(tmp_path, counts):
    run = publish(tmp_path, counts, "pump_jitter = 0.01\n" + ENDS + HALVES)
    result = gv.validate(run, tolerance=0, rivals="squashed,thermal")
    assert result.verdict == "pass"
    assert result.to_dict()["groups"] == [[0, 1, 2, 3], [4, 5, 6, 7], [0, 7]]
    means = result.cumulants.query("order == 1").measured.to_numpy()
    assert means[2] == pytest.approx(counts[:, [0, 7]].sum() / SHOTS)
    with pytest.raises(gv.InputError, match="refit"):
        gv.validate(run, refit=True)


def test_moments_that_lack_their_lower_moments_are_set_aside_with_a_note(tmp_path, counts):
    result = gv.validate(publish(tmp_path, counts, MOMENTS, without=[[3]]), refit=True)
    assert not any(3 in modes for modes in result.cumulants.modes)
    assert any("Set aside 8 moments of order 2" in note for note in result.to_dict()["notes"])
    assert result.verdict == "pass"
