"""Parses the commands under `bumpless bench`, runs each benchmark and sets the exit status."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import JsonFlag, Protocol, SeedOption

bench = typer.Typer(help="Run a benchmark on simulated plants.", no_args_is_help=True)

_BUMPLESS = (sys.executable, "-m", "agent.cli")


class Trouble(StrEnum):
    """Names an imperfection that a benchmark can add to its plants."""

    NONE = "none"
    LOAD = "load"
    BACKLASH = "backlash"
    STICTION = "stiction"
    DRIFT = "drift"
    WANDER_10 = "wander-10"
    WANDER_20 = "wander-20"
    NOISE = "noise"
    OSCILLATING = "oscillating"
    RATE_LIMIT = "rate-limit"
    CURVED = "curved"
    SKEW = "skew"
    FILTER = "filter"
    ANALYSER = "analyser"


class Contender(StrEnum):
    """Names a method that `bench tuning` scores."""

    AUTO = "auto"
    STEP = "step"
    OVERSHOOT = "overshoot"
    GOOD_GAIN = "good-gain"
    KAPPA = "kappa"
    RELAY = "relay"
    RELAY_ZN = "relay-zn"


class ScoredGoal(StrEnum):
    """Names a goal that `bench goals` scores. `bench tuning` scores the load goal."""

    SETPOINT = "setpoint"
    LAMBDA = "lambda"
    LEVEL = "level"


class Recorded(StrEnum):
    """Names a kind of recording that `bench analyze` scores."""

    SETPOINT = "setpoint"
    SETPOINT_BACK = "setpoint-back"
    OUTPUT = "output"
    OUTPUT_BACK = "output-back"
    RELAY = "relay"
    RELAY_RUNNING = "relay-running"
    AUTO = "auto"
    FIRST_ROW = "first-row"
    PULSE = "pulse"
    START_UP = "start-up"
    START_UP_BACK = "start-up-back"
    TO_AUTO = "to-auto"
    BETWEEN_ROWS = "between-rows"
    SLOW_MASTER = "slow-master"
    HISTORY = "history"
    MEASURED_LOAD = "measured-load"
    LATE_OUTPUT = "late-output"
    MIXED_COLUMNS = "mixed-columns"
    INTERPOLATED = "interpolated"
    COMPRESSED = "compressed"
    UNRELATED = "unrelated"


NoiseOption = Annotated[
    float, typer.Option(min=0, max=10, help="The standard deviation of PV's noise.")
]
RandomOption = Annotated[
    int, typer.Option(min=0, max=1000, help="Use this many random plants instead.")
]
TroubleOption = Annotated[
    Trouble, typer.Option(help="A disturbance, or a flaw of the valve, sensor or tuning.")
]


@bench.command("tuning")
def bench_tuning(
    method: Annotated[
        list[Contender] | None, typer.Option(help="Only this method. It can be repeated.")
    ] = None,
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw the scores, as .svg or .png.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Score all methods against the best PI on 64 plants. Takes about 7 minutes on two cores."""
    from agent.bench.cases import select_cases
    from agent.bench.tuning import report_of, run_bench
    from agent.cli import bench_output

    if plot and not (plot.suffix.lower() in (".svg", ".png") and plot.parent.is_dir()):
        raise typer.BadParameter(
            "give an .svg or .png file in a folder that exists.", param_hint="'--plot'"
        )
    names = [each.value for each in method or ()]
    cases = select_cases(noise, seed, random, trouble.value)
    scores = run_bench(names, cases, bench_output.quiet_pool())
    reports = {name: report_of(each) for name, each in scores.items()}
    bench_output.show_tuning(reports, len(cases), json)
    if plot:
        from agent.bench.tuning_plot import save_plot

        save_plot(scores, plot)


@bench.command("goals")
def bench_goals(
    goal: Annotated[
        list[ScoredGoal] | None, typer.Option(help="Only this goal. It can be repeated.")
    ] = None,
    plants: Annotated[int, typer.Option(min=1, max=1000, help="How many for each goal.")] = 100,
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the setpoint, lambda and level goals on random plants. Takes about 4 minutes."""
    from agent.bench.cases import with_trouble
    from agent.bench.goals import goal_cases, run_bench
    from agent.cli import bench_output
    from agent.core.goals import GoalKind

    cases = {
        kind: [with_trouble(each, trouble.value) for each in goal_cases(kind, plants, noise, seed)]
        for kind in map(GoalKind, goal or ScoredGoal)
    }
    bench_output.show_goals(run_bench(cases, bench_output.quiet_pool()), json)


@bench.command("fit")
def bench_fit(json: JsonFlag = False) -> None:
    """Time a fit and its design, at the usual number of samples and at ten times that."""
    from agent.bench.fit_speed import run_bench
    from agent.cli import bench_output

    bench_output.show_method(run_bench(), json)


@bench.command("analyze")
def bench_analyze(
    recording: Annotated[
        list[Recorded] | None, typer.Option(help="Only this kind. It can be repeated.")
    ] = None,
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    every: Annotated[int, typer.Option(min=1, max=50, help="Log one scan in so many.")] = 1,
    json: JsonFlag = False,
) -> None:
    """Score the settings from recordings of the same plants. Each kind takes minutes."""
    from agent.bench.analysis import run_bench
    from agent.bench.cases import select_cases
    from agent.cli import bench_output

    kinds = [each.value for each in recording or Recorded]
    cases = select_cases(noise, seed, random, trouble.value)
    bench_output.show_analysis(run_bench(kinds, cases, every, bench_output.quiet_pool()), json)


@bench.command("trend")
def bench_trend(
    rows: Annotated[
        int, typer.Option(min=2000, max=5_000_000, help="Rows in the file, one a second.")
    ] = 1_000_000,
    json: JsonFlag = False,
) -> None:
    """Time analyze on a long recording, and watch its memory. Fails past 20 s or 1 GB."""
    from agent.bench.trend_speed import run_bench
    from agent.cli import bench_output, output

    report = run_bench(rows, lambda path: (*_BUMPLESS, "analyze", str(path), "--json"))
    bench_output.show_trend(report, json)
    raise typer.Exit(output.REFUSED if report.problems else output.OK)


@bench.command("month")
def bench_month(
    seed: SeedOption = 0,
    load: Annotated[
        float, typer.Option(min=0, max=50, help="How far the load moves PV, in % of a step.")
    ] = 10.0,
    json: JsonFlag = False,
) -> None:
    """Have analyze find five steps in a month at 1 s. Fails off target, or past 60 s or 1 GB."""
    from agent.bench.trend_speed import run_a_month
    from agent.cli import bench_output, output

    report = run_a_month(
        seed, load / 100, lambda path: (*_BUMPLESS, "analyze", str(path), "--json")
    )
    bench_output.show_trend(report, json)
    raise typer.Exit(output.REFUSED if report.problems else output.OK)


@bench.command("overshoot")
def bench_overshoot(
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the overshoot method on 64 plants, from three starts each."""
    from agent.bench.cases import select_cases
    from agent.bench.overshoot import run_bench
    from agent.cli import bench_output

    cases = select_cases(noise, seed, random, trouble.value)
    bench_output.show_method(run_bench(cases, bench_output.quiet_pool()), json)


@bench.command("kappa")
def bench_kappa(
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the kappa method on 46 plants, from three starts each."""
    from agent.bench.cases import select_cases
    from agent.bench.kappa import FAMILIES, run_bench
    from agent.cli import bench_output

    cases = select_cases(noise, seed, random, trouble.value, FAMILIES)
    bench_output.show_method(run_bench(cases, bench_output.quiet_pool()), json)


@bench.command("faults")
def bench_faults(
    runs: Annotated[int, typer.Option(min=1, max=10**6, help="How many seeds to run.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    timed: Annotated[
        int, typer.Option(min=0, max=1000, help="Stops to time in real time, on each protocol.")
    ] = 10,
    block: Annotated[
        str, typer.Option(metavar="NAME", help="A simulated block, or all for the others in turn.")
    ] = "generic-ideal",
    json: JsonFlag = False,
) -> None:
    """Check the safety promises under random faults. Takes about 50 minutes on two cores."""
    from agent.bench.faults.campaign import run_bench
    from agent.bench.faults.scenario import BLOCK_CHOICES
    from agent.cli import bench_output, output
    from agent.cli.logs import configure_logging

    if block not in BLOCK_CHOICES:
        raise typer.BadParameter(f"give one of {', '.join(BLOCK_CHOICES)}.", param_hint="'--block'")
    configure_logging(quiet=True)
    report = run_bench(runs, seed, timed, block, bench_output.quiet_pool())
    bench_output.show_campaign(report, json)
    raise typer.Exit(output.REFUSED if report.tally.broken else output.OK)


@bench.command("profiles")
def bench_profiles(
    plants: Annotated[int, typer.Option(min=1, max=500, help="How many random plants.")] = 10,
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    json: JsonFlag = False,
) -> None:
    """Tune every simulated block, also with wrong profiles. Takes a few minutes on two cores."""
    from agent.bench.profiles import run_bench
    from agent.cli import bench_output, output

    report = run_bench(plants, noise, seed, bench_output.quiet_pool())
    bench_output.show_profiles(report, json)
    raise typer.Exit(output.OK if report.is_safe else output.REFUSED)


@bench.command("service")
def bench_service(
    protocol: Annotated[
        Protocol | None, typer.Option(case_sensitive=False, help="Only this protocol.")
    ] = None,
    loops: Annotated[int, typer.Option(min=1, max=500, help="Loops tested at once.")] = 100,
    connections: Annotated[
        int | None,
        typer.Option(min=1, max=50, help="To the PLC; by default 1 on OPC UA and 4 on Modbus."),
    ] = None,
    runs: Annotated[int, typer.Option(min=1, max=10**5, help="Tests in all.")] = 1000,
    json: JsonFlag = False,
) -> None:
    """Load the secured service with many tests at once. Takes about 30 minutes on two cores."""
    from agent.bench.service.load_test import run_bench
    from agent.bench.service.processes import ServiceCommands
    from agent.cli import bench_output, output

    protocols = [each.value for each in ([protocol] if protocol else Protocol)]
    free_ports = ("--opcua-port", "0", "--modbus-port", "0")
    commands = ServiceCommands(
        plc=lambda path, count: (*_BUMPLESS, "plc", str(path), *free_ports, "--loops", str(count)),
        serve=lambda path: (*_BUMPLESS, "serve", str(path)),
    )
    report = run_bench(protocols, loops, connections, runs, commands, bench_output.note)
    bench_output.show_service(report, json)
    raise typer.Exit(output.REFUSED if report.missed else output.OK)
