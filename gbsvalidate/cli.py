"""The command line: it parses, calls the pipeline and prints.

Commands import what they need when they run, so that `--help` is quick.
"""

import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from gbsvalidate.report import terminal
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.files import folder_name
from gbsvalidate.support.interpreter import collect_seldom, import_seaborn_without_scipy
from gbsvalidate.support.progress import Progress
from gbsvalidate.support.spelling import spell_out_symbols
from gbsvalidate.support.version import __version__

BAD_INPUT, INTERNAL_ERROR, INTERRUPTED = 2, 4, 130

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    epilog="Exit status: 0 pass, 1 fail, 2 bad input, 3 inconclusive, 4 internal error.",
)


def _option(text: str, default: object = None, **settings: Any) -> Any:
    """An option that is None unless given, so that a run's own [options] can apply."""
    shown = "" if default is None else f"  [default: {default}]"
    return Option(help=text + shown, show_default=False, **settings)


def _out(default: str) -> Any:
    return _option("Folder for the outputs.", f"reports/{default}", metavar="DIR")


Order = Annotated[int | None, _option("Highest order of cumulants, up to 8.", 4)]
Tuples = Annotated[
    str | None,
    _option(
        "Most tuples of modes per family and order.", "50000 pairs, 10000 above", metavar="N|all"
    ),
]
Target = Annotated[str | None, _option("The light that the run should be.", "squeezed")]
Rivals = Annotated[
    str | None,
    _option("Any of squeezed, squashed, thermal, distinguishable, coherent.", "all", metavar="A,B"),
]
Tolerance = Annotated[float | None, _option("Allowed deviation per order; 0 for exact.", 0.1)]
Alpha = Annotated[float | None, _option("Largest chance of a false alarm.", 0.01)]
Refit = Annotated[bool | None, _option("Fit each detector's efficiency before judging.")]
Seed = Annotated[int | None, _option("Seed for the choice of tuples and the bootstrap.", 0)]
Require = Annotated[
    list[str] | None,
    _option(
        "A claim without which a pass is inconclusive: rivals, classical-sources or "
        "any-classical-light. Can be repeated.",
        metavar="CLAIM",
    ),
]
Scheduler = Annotated[str | None, _option("A Dask scheduler to work on.", metavar="ADDRESS")]


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"gbsvalidate {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Validate Gaussian boson sampling experiments by their cumulants."""


@contextmanager
def _working(if_interrupted: str = "No output was left half-written.") -> Iterator[Progress]:
    """Show progress, and turn whatever goes wrong into a message and an exit status."""
    try:
        with terminal.progress_bar() as progress:
            yield progress
    except InputError as error:
        terminal.complain(str(error))
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        terminal.complain("out of memory. Lower --tuples or --order, or use a larger machine.")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        terminal.complain(f"interrupted. {if_interrupted}")
        raise typer.Exit(INTERRUPTED) from None


def _begin_drawing(progress: Progress) -> None:
    progress("Drawing", 0)
    import_seaborn_without_scipy()


def _judging(context: typer.Context) -> dict[str, Any]:
    names = (
        "order",
        "tuples",
        "target",
        "rivals",
        "tolerance",
        "alpha",
        "refit",
        "seed",
        "scheduler",
    )
    options = {name: context.params[name] for name in names if name in context.params}
    options["require"] = ",".join(context.params.get("require") or ()) or None
    if (options["tuples"] or "").isdecimal():
        options["tuples"] = int(options["tuples"])
    return options


@app.command()
def validate(
    context: typer.Context,
    run: Annotated[Path, Argument(help="A folder with run.toml.")],
    samples: Annotated[Path | None, _option("Shots to use in place of the run's own.")] = None,
    out: Annotated[Path | None, _out("<name>")] = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    figures: Annotated[
        Literal["svg", "pdf"] | None, _option("Also write each figure, at a column's width.")
    ] = None,
    order: Order = None,
    tuples: Tuples = None,
    target: Target = None,
    rivals: Rivals = None,
    tolerance: Tolerance = None,
    alpha: Alpha = None,
    refit: Refit = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    require: Require = None,
) -> None:
    """Judge one run, and write its report."""
    with _working() as progress:
        from gbsvalidate import pipeline

        result = pipeline.validate(run, samples=samples, progress=progress, **_judging(context))
        if report or figures:
            _begin_drawing(progress)
        page = result.save(
            out or Path("reports") / folder_name(result.name), report=report, figures=figures
        )
    pipeline.show(result, page)
    raise typer.Exit(result.exit_status)


@app.command()
def compare(
    context: typer.Context,
    runs: Annotated[list[Path], Argument(help="Two or more runs, in time order.")],
    out: Annotated[Path | None, _out("compare")] = None,
    order: Order = None,
    tuples: Tuples = None,
    target: Target = None,
    rivals: Rivals = None,
    tolerance: Tolerance = None,
    alpha: Alpha = None,
    refit: Refit = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
) -> None:
    """Test whether runs differ. Exits with 0 if not, and 1 if so."""
    with _working() as progress:
        from gbsvalidate import pipeline

        comparison = pipeline.compare(runs, progress=progress, **_judging(context))
        _begin_drawing(progress)
        page = comparison.save(out or Path("reports/compare"))
    pipeline.show(comparison, page)
    raise typer.Exit(comparison.exit_status)


@app.command()
def check(
    context: typer.Context,
    folders: Annotated[list[Path], Argument(help="Runs, or folders that hold runs.")],
    out: Annotated[Path | None, _out("check")] = None,
    junit: Annotated[Path | None, _option("JUnit XML.", "<out>/junit.xml", metavar="FILE")] = None,
    baseline: Annotated[
        Path | None, _option("Fail runs that agree worse than recorded here.", metavar="FILE")
    ] = None,
    update_baseline: Annotated[
        bool, Option("--update-baseline", help="Record these results in the baseline.")
    ] = False,
    order: Order = None,
    tuples: Tuples = None,
    target: Target = None,
    rivals: Rivals = None,
    tolerance: Tolerance = None,
    alpha: Alpha = None,
    refit: Refit = None,
    seed: Seed = None,
    scheduler: Scheduler = None,
    require: Require = None,
) -> None:
    """Validate every run under some folders. Exits with the worst status."""
    with _working() as progress:
        from gbsvalidate import pipeline

        checked = pipeline.check(
            folders, baseline=baseline, update_baseline=update_baseline,
            progress=progress, **_judging(context),
        )  # fmt: skip
        _begin_drawing(progress)
        page = checked.save(out or Path("reports/check"), junit=junit)
    pipeline.show(checked, page)
    raise typer.Exit(checked.exit_status)


@app.command()
def likelihood(
    context: typer.Context,
    run: Annotated[Path, Argument(help="A folder with run.toml.")],
    counts: Annotated[
        str | None, _option("Total counts to use.", "those that fit a minute", metavar="21-24")
    ] = None,
    shots: Annotated[
        int | None, _option("Most shots at each total.", "as fit; 1000 or more with --counts")
    ] = None,
    subsystems: Annotated[
        str | None, _option("Also test the first so many modes.", "four steps", metavar="20,40,60")
    ] = None,
    samples: Annotated[Path | None, _option("Shots to use in place of the run's own.")] = None,
    out: Annotated[Path | None, _out("<name>")] = None,
    target: Target = None,
    rivals: Rivals = None,
    alpha: Alpha = None,
    refit: Annotated[bool | None, _option("Fit each hypothesis's efficiencies.", "refit")] = None,
    selected: Annotated[
        bool | None, _option("The shots were selected by their total.", "told from the totals")
    ] = None,
    seed: Annotated[int | None, _option("Seed for all that is sampled.", 0)] = None,
    scheduler: Scheduler = None,
) -> None:
    """Bayesian test, cross-entropy and grouped distributions.

    Exits with 0 if the target is favoured over every rival, 1 if a rival is favoured, and 3
    otherwise. After Ctrl-C, the same command resumes.
    """
    with _working("The finished work is kept, and the same command resumes it.") as progress:
        from gbsvalidate import pipeline
        from gbsvalidate.data.folders import locate
        from gbsvalidate.report import likelihood_terminal

        folder, _, manifest = locate(run)
        out = out or Path("reports") / folder_name(manifest.name or folder.name)
        checkpoint = out / "likelihood.checkpoint"
        options = {name: value for name, value in context.params.items() if name != "out"}
        result = pipeline.likelihood(
            **options, checkpoint=checkpoint, progress=likelihood_terminal.logged(progress)
        )
        _begin_drawing(progress)
        page = result.save(out)
        checkpoint.unlink(missing_ok=True)
    likelihood_terminal.show(result._summary, page)
    raise typer.Exit(result.exit_status)


@app.command()
def plan(
    context: typer.Context,
    run: Annotated[Path, Argument(help="A folder with run.toml. It needs no shots.")],
    out: Annotated[Path | None, _out("<name>")] = None,
    order: Order = None,
    tuples: Tuples = None,
    rivals: Rivals = None,
    tolerance: Tolerance = None,
    alpha: Alpha = None,
    seed: Annotated[int | None, _option("Seed for the tuples and the pilot shots.", 0)] = None,
) -> None:
    """Plan a run: the shots for each claim, and the classical cost."""
    with _working() as progress:
        from gbsvalidate import pipeline
        from gbsvalidate.report.plan import show

        options = {name: value for name, value in _judging(context).items() if value is not None}
        planned = pipeline.plan(run, progress=progress, **options)
        _begin_drawing(progress)
        page = planned.save(out or Path("reports") / folder_name(planned.name))
    show(planned, page)


@app.command()
def simulate(
    context: typer.Context,
    out: Annotated[Path, Argument(help="The run folder to write.")],
    like: Annotated[Path | None, _option("Use this run's calibration.", metavar="RUN")] = None,
    hypothesis: Annotated[
        str,
        Option(
            help="squeezed, squashed, thermal, distinguishable, coherent; mock-ups: pairs, ips."
        ),
    ] = "squeezed",
    shots: Annotated[int, Option(help="Number of shots.")] = 100_000,
    detector: Annotated[str | None, _option("pnr, threshold or multiplexed.", "pnr")] = None,
    bins: Annotated[int | None, _option("Click detectors a mode, if multiplexed.")] = None,
    saturation: Annotated[int | None, _option("The largest photon count.")] = None,
    seed: Annotated[int, Option(help="Seed for the circuit and the shots.")] = 0,
    modes: Annotated[int | None, _option("Number of detectors.", 8)] = None,
    sources: Annotated[int | None, _option("Number of sources.", "half the inputs")] = None,
    squeezing: Annotated[float | None, _option("Each source's parameter r.", 0.7)] = None,
    transmission: Annotated[float | None, _option("Share of the light detected.", 0.6)] = None,
    two_mode: Annotated[bool | None, _option("Use two-mode squeezers.")] = None,
    displacement: Annotated[float | None, _option("Amplitude on each lit input.", 0)] = None,
    schmidt_number: Annotated[float | None, _option("Of each source.", 1)] = None,
    dark_counts: Annotated[float | None, _option("Mean per detector and shot.", 0)] = None,
    pump_jitter: Annotated[float | None, _option("RMS of a gain common to all light.", 0)] = None,
    source_noise: Annotated[float | None, _option("RMS of each source's own gain.", 0)] = None,
) -> None:
    """Write a simulated run: exact samples, with their calibration."""
    with _working() as progress:
        from gbsvalidate import pipeline
        from gbsvalidate.data.manifest import MANIFEST, read_manifest

        folder = pipeline.simulate(progress=progress, **context.params)
        made_from = str(read_manifest(folder / MANIFEST).simulated).rpartition(", seed")[0]
    terminal.say(f"Wrote {shots:,} simulated shots of {made_from} to {out}")


@app.command()
def init(
    folder: Annotated[
        Path, Argument(help="The folder with the calibration and the data.")
    ] = Path(),
) -> None:
    """Write a first run.toml from what a folder holds."""
    with _working():
        from gbsvalidate.data.draft import write_draft

        lines = write_draft(folder)
    terminal.say(*lines)


def _name_or_number(word: str) -> str | int:
    return int(word) if word.removeprefix("-").isdecimal() else word


def _entries(listed: str | None) -> list[str | int] | None:
    return [_name_or_number(word.strip()) for word in listed.split(",")] if listed else None


@app.command()
def convert(
    file: Annotated[Path, Argument(help="Shots in any supported form, or a run.")],
    out: Annotated[Path, Argument(help="The .parquet file to write.")],
    format: Annotated[
        str | None,
        _option(
            "parquet, arrow, npy, npz, hdf5, mat, text, json, jiuzhang1 or jiuzhang2.",
            "by extension",
        ),
    ] = None,
    columns: Annotated[
        str | None, _option("Names, patterns or positions of the modes' columns.", metavar="A,B")
    ] = None,
    weights: Annotated[
        str | None, _option("The column of each row's number of shots, or false.", metavar="NAME")
    ] = None,
    total_shots: Annotated[int | None, _option("Pulses in all, stored or not.")] = None,
    period: Annotated[float | None, _option("For events: the time between pulses.")] = None,
    channels: Annotated[
        str | None, _option("For events: each mode's channel.", metavar="A,B")
    ] = None,
) -> None:
    """Stream shots to Parquet."""
    with _working() as progress:
        from gbsvalidate.data import write

        shots = write.convert(
            file, out, format=format, columns=_entries(columns), channels=_entries(channels),
            weights=weights and weights != "false" and _name_or_number(weights),
            total_shots=total_shots, period=period, progress=progress,
        )  # fmt: skip
    terminal.say(*shots.notes, f"Wrote {shots.count:,} shots of {shots.modes} modes to {out}")


@app.command()
def haar(
    modes: Annotated[int, Option(help="Size of the interferometers.")] = 100,
    trials: Annotated[int, Option(help="Number of random interferometers.")] = 1_000_000,
    seed: Annotated[int, Option(help="Seed for the interferometers.")] = 0,
    out: Annotated[Path | None, _out("haar")] = None,
) -> None:
    """Study cumulants over Haar-random interferometers."""
    with _working() as progress:
        from gbsvalidate.report.haar import save_haar
        from gbsvalidate.theory.haar import haar_study

        study = haar_study(modes=modes, trials=trials, seed=seed, progress=progress)
        page = save_haar(study, out or Path("reports/haar"))
    terminal.say(f"Report: {page}")


def main() -> None:
    collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        spell_out_symbols(stream)
    # Unwinding, unlike dying, removes the drafts of unfinished outputs.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        app(prog_name="gbsvalidate")
    except Exception:
        traceback.print_exc()
        terminal.complain("internal error. This is a fault in gbsvalidate, and no verdict.")
        sys.exit(INTERNAL_ERROR)
