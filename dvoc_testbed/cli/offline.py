"""`dvoc simulate`, `plot` and `scenarios`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dvoc_testbed.cli.options import (
    DEFAULT_SCENARIO,
    DurationOption,
    ModelsOption,
    RecordEveryOption,
    RecordOption,
    ScenarioArgument,
    StrictOption,
)
from dvoc_testbed.reporting import warn


def simulate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    duration: DurationOption = None,
    record: RecordOption = None,
    record_every: RecordEveryOption = None,
    strict: StrictOption = False,
    models: ModelsOption = None,
) -> None:
    """Run a scenario in one process, unpaced, by default to 5 s past its last event.

    ```
    dvoc simulate village --record run.csv
    dvoc simulate run.replay.toml --record again.csv
    ```
    """
    from dvoc.analysis.preparation import prepare_file
    from dvoc.common.outputs import check_writable
    from dvoc.findings.finding import fail_on
    from dvoc.offline.simulator import OfflineRun
    from dvoc.recording.writer import RecordingFile
    from dvoc.scenario.files import input_paths
    from dvoc_testbed.views.offline import progress, show_last_row

    run = OfflineRun(prepare_file(scenario), duration, record_every)
    grid = run.plant.scenario
    if record:
        check_writable(record, *input_paths(scenario, grid), kind=".csv")
    file = record and RecordingFile(record)
    try:
        with progress(grid.name, grid.time_at(run.last_step)) as report:
            for block in run.blocks():
                if file:
                    file.write(block)
                report(float(block.time_s[-1]))
        show_last_row(run.last_row(), run.plant.scenario)
    finally:
        findings = run.findings()
        _warn_of([*run.warnings, *(finding.text for finding in findings)])
        if file:
            file.close()
            file.note(findings)
    if record:
        print(f"Recorded to {record}")
    if strict:
        fail_on(findings)


def plot(
    recording: Annotated[Path, Argument(metavar="RECORDING", help="A CSV file from `--record`.")],
    output: Annotated[
        Path | None,
        Option(
            "-o", "--output", metavar="FILE", help="PNG, SVG or PDF; by default a PNG beside it."
        ),
    ] = None,
) -> None:
    """Draw frequency, voltage, current, active and reactive power against time.

    ```
    dvoc plot run.csv -o run.pdf
    ```
    """
    from dvoc.common.outputs import check_writable
    from dvoc.recording.reader import read_recording
    from dvoc_testbed.plots.figures import save
    from dvoc_testbed.plots.recording import five_panels

    rows = read_recording(recording)
    output = output or recording.with_suffix(".png")
    check_writable(output, recording)
    _warn_of([f"{recording}: {text}" for text in rows.warnings])
    save(five_panels(rows), output)
    print(f"Wrote {output}")


def scenarios(
    name: Annotated[
        str | None,
        Argument(metavar="[NAME]", help="Print this one's file, to start your own from."),
    ] = None,
) -> None:
    """List the built-in scenarios.

    ```
    dvoc scenarios village > mine.toml
    ```
    """
    from dvoc.common.errors import InputError, quoted, suggestion
    from dvoc.scenario.files import builtin_names, skim_scenario, standalone_text

    names = builtin_names()
    if name is None:
        for each in names:
            print(f"{each:<{max(map(len, names))}}  {skim_scenario(each).description}")
    elif name in names:
        print(standalone_text(name), end="")
    else:
        raise InputError(f"no built-in scenario {quoted(name)}{suggestion(name, names)}")


def _warn_of(warnings: list[str]) -> None:
    for text in warnings:
        warn(text)
