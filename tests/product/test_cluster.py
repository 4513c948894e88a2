import os
import signal
import socket

import pytest

import gbsvalidate as gv
from gbsvalidate.estimate import shots

distributed = pytest.importorskip("distributed")
OPTIONS = {"order": 3, "target": "squashed", "rivals": "thermal"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return gv.simulate(
        tmp_path_factory.mktemp("run"), modes=24, hypothesis="squashed", shots=60_000
    )


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster, cluster.get_client() as own:
        yield own


def test_an_address_gives_the_same_numbers(cli, client, run, tmp_path):
    for out, words in {"local": [], "cluster": ["--scheduler", client.scheduler.address]}.items():
        assert cli("validate", run, "--order", 2, "--out", out, *words).exit_code == 1
    for name in ("result.json", "cumulants.parquet"):
        assert (tmp_path / "local" / name).read_bytes() == (
            tmp_path / "cluster" / name
        ).read_bytes()


def test_a_worker_killed_midway_changes_nothing(client, run, monkeypatch):
    monkeypatch.setattr(shots, "TILE_PRODUCTS", 500)
    victims = list(client.run(os.getpid).values())[:1]

    def kill_one(stage, fraction):
        if stage == "Estimating cumulants" and fraction > 0.2 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    spread = gv.validate(run, scheduler=client, progress=kill_one, **OPTIONS)
    assert not victims
    assert spread.to_dict() == gv.validate(run, **OPTIONS).to_dict()


def test_bad_shots_on_a_worker_are_still_bad_input(client, run, tmp_path):
    (tmp_path / "bad.csv").write_text(("1," * 23 + "1\n") * 3000 + "1," * 23 + "-1\n")
    with pytest.raises(gv.InputError, match=r"bad\.csv.*negative"):
        gv.validate(run, samples=tmp_path / "bad.csv", scheduler=client, **OPTIONS)


def test_an_unreachable_scheduler_is_bad_input(cli, run):
    with socket.socket() as silent:  # our own port, on which nothing listens
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = cli("validate", run, "--scheduler", address)
    assert outcome.exit_code == 2
    assert f"cannot reach {address}" in outcome.stderr
