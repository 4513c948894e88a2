"""The recorded agreement of runs, against which later results are held."""

import json
import re
from pathlib import Path
from typing import Self

from pydantic import ValidationError

from gbsvalidate.inference.difference import Deviation, chance_of_rise, deviations
from gbsvalidate.inference.schema import Stored, Summary
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.phrases import FAMILY_NAMES, percent

FORMAT_VERSION = 1


class Entry(Stored):
    target: str
    refit: bool
    deviations: dict[str, Deviation]
    """By family and order, as in "cross 2"."""

    @classmethod
    def of(cls, summary: Summary) -> Self:
        recorded = {
            f"{family} {order}": [float(f"{value:.6g}") for value in deviation]
            for (family, order), deviation in deviations(summary).items()
        }
        return cls.model_validate({**summary.options, "deviations": recorded})

    def measures_alike(self, summary: Summary) -> bool:
        return (self.target, self.refit) == (summary.options["target"], summary.options["refit"])

    def regressions(self, summary: Summary) -> list[str]:
        """A sentence for each deviation that is significantly above the recorded one."""
        rows = [
            (family, order, self.deviations[name], new)
            for (family, order), new in deviations(summary).items()
            if (name := f"{family} {order}") in self.deviations
        ]
        return [
            f"Worse than the baseline: at order {order}, {FAMILY_NAMES[family]} miss by "
            f"{percent(new[0])}, up from {percent(old[0])}."
            for family, order, old, new in rows
            if chance_of_rise(old, new) < summary.options["alpha"] / len(rows)
        ]


class Baseline(Stored):
    format_version: int
    runs: dict[str, Entry]

    def text(self) -> str:
        """JSON with the runs in order and a line for each deviation, so that changes diff well."""
        document = self.model_dump() | {"runs": dict(sorted(self.model_dump()["runs"].items()))}
        text = json.dumps(document, indent=2, ensure_ascii=False)
        return re.sub(r"\[\n\s+(\S+)\n\s+(\S+)\n\s+(\S+)\n\s+\]", r"[\1 \2 \3]", text) + "\n"


def read_baseline(path: Path, *, may_be_new: bool) -> Baseline:
    if may_be_new and not path.exists():
        return Baseline(format_version=FORMAT_VERSION, runs={})
    try:
        document = json.loads(path.read_bytes())
        version = document.get("format_version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            cause = f"has format_version {version}, newer than this gbsvalidate. Upgrade it"
        else:
            return Baseline.model_validate(document)
    except OSError as error:
        cause = f"cannot be read ({error.strerror}). Record one with --update-baseline"
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "its top"
        cause = f"is not a baseline (at {where}: {fault['msg']}). Restore it, or name a new file"
    except ValueError as error:
        cause = f"is not valid JSON ({error}). Restore it, or name a new file"
    raise InputError(f"{path}: {cause}.")
