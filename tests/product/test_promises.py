"""What programs and stored files rely on. Lines are added to the pinned surface, never changed."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import gbsvalidate as gv
from gbsvalidate.cli import app
from gbsvalidate.inference.schema import ComparisonSummary, Summary

HERE = Path(__file__).parent


def signature(function):
    whole = inspect.signature(function)
    plain = [
        own.replace(annotation=own.empty, default=... if own.name == "progress" else own.default)
        for own in whole.parameters.values()
    ]
    return str(whole.replace(parameters=plain, return_annotation=whole.empty))


def public_surface():
    for name in sorted(gv.__all__):
        thing = getattr(gv, name)
        if not inspect.isclass(thing):
            yield f"gv.{name}{signature(thing)}"
            continue
        yield f"gv.{name}{signature(thing) if thing in (gv.GaussianState, gv.Run) else ''}"
        ours = [base for base in thing.__mro__ if base.__module__.startswith("gbsvalidate")]
        members = (key for base in ours for key in (*vars(base), *inspect.get_annotations(base)))
        for member in sorted(set(members)):
            if not member.startswith("_"):
                own = getattr(thing, member, None)
                yield f"gv.{name}.{member}{signature(own) if callable(own) else ''}"
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"gbsvalidate {name} {own.opts[0]}" for own in command.params)
    schema = ComparisonSummary.model_json_schema()
    for name, table in {**schema["$defs"], "Comparison": schema}.items():
        yield from (f"json {name}.{key}" for key in table["properties"])


def test_the_public_surface_is_the_pinned_one():
    assert list(public_surface()) == (HERE / "public_surface.txt").read_text().splitlines()


@pytest.mark.parametrize("folder", sorted((HERE / "stored").iterdir()), ids=lambda own: own.name)
def test_files_of_every_format_version_open_whole(folder):
    stored = json.loads((folder / "result.json").read_text())
    reopened = Summary.model_validate(stored).model_dump(mode="json")
    assert {key: reopened[key] for key in stored} == stored

    checked = gv.check(folder, baseline=folder / "baseline.json")
    # The method may sharpen, so that a marginal pass becomes inconclusive. It must not fail.
    assert checked.runs.status[0] in ("pass", "inconclusive")
    assert "baseline" not in checked.runs.message[0]
    (result,) = checked.results.values()
    assert result.to_dict()["inputs"] == stored["inputs"]
    table = pd.read_parquet(folder / "cumulants.parquet")
    assert set(table) <= set(result.cumulants)
    for column in ("measured", "squeezed", "squashed"):
        np.testing.assert_allclose(result.cumulants[column], table[column], rtol=1e-9)
