"""The commands under `bumpless bench`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import JsonFlag, Protocol, SeedOption

bench = typer.Typer(help="Run a benchmark on simulated plants.", no_args_is_help=True)


class Trouble(StrEnum):
    NONE = "none"
    LOAD = "load"
    BACKLASH = "backlash"
    STICTION = "stiction"
    DRIFT = "drift"


class Contender(StrEnum):
    AUTO = "auto"
    STEP = "step"
    OVERSHOOT = "overshoot"
    GOOD_GAIN = "good-gain"
    KAPPA = "kappa"
    RELAY = "relay"
    RELAY_ZN = "relay-zn"


class Recorded(StrEnum):
    SETPOINT = "setpoint"
    SETPOINT_BACK = "setpoint-back"
    OUTPUT = "output"
    OUTPUT_BACK = "output-back"
    RELAY = "relay"
    RELAY_RUNNING = "relay-running"
    AUTO = "auto"


NoiseOption = Annotated[float, typer.Option(min=0, max=10, help="The sensor's noise.")]
RandomOption = Annotated[
    int, typer.Option(min=0, max=1000, help="Use this many random plants instead.")
]
TroubleOption = Annotated[Trouble, typer.Option(help="What else is wrong.")]


@bench.command("tuning")
def bench_tuning(
    method: Annotated[
        list[Contender] | None, typer.Option(help="Only this one. It can be repeated.")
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
    """Score all methods against the best PI on 64 plants. Takes about 4 minutes on two cores."""
    from agent.bench.tuning import run_bench

    if plot and not (plot.suffix.lower() in (".svg", ".png") and plot.parent.is_dir()):
        raise typer.BadParameter(
            "give an .svg or .png file in a folder that exists.", param_hint="'--plot'"
        )
    names = [each.value for each in method or ()]
    raise typer.Exit(run_bench(names, noise, seed, random, trouble.value, plot, as_json=json))


@bench.command("fit")
def bench_fit(json: JsonFlag = False) -> None:
    """Time a fit and its design, at the usual number of samples and at ten times that."""
    from agent.bench.fit_speed import run_bench

    raise typer.Exit(run_bench(as_json=json))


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
    """Score the settings from recordings of the same plants. Takes about 6 minutes."""
    from agent.bench.analysis import run_bench

    kinds = [each.value for each in recording or Recorded]
    raise typer.Exit(run_bench(kinds, noise, seed, random, trouble.value, every, as_json=json))


@bench.command("trend")
def bench_trend(
    rows: Annotated[
        int, typer.Option(min=2000, max=5_000_000, help="How many, one for each second.")
    ] = 1_000_000,
    json: JsonFlag = False,
) -> None:
    """Time analyze on a long recording, and watch its memory. Fails past 20 s or 1 GB."""
    from agent.bench.trend_speed import run_bench

    raise typer.Exit(run_bench(rows, as_json=json))


@bench.command("overshoot")
def bench_overshoot(
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the overshoot method on 64 plants, from three starts each."""
    from agent.bench.summary import run_bench

    raise typer.Exit(run_bench(noise, seed, random, trouble.value, as_json=json))


@bench.command("kappa")
def bench_kappa(
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the kappa method on 46 plants, from three starts each."""
    from agent.bench.kappa import run_bench

    raise typer.Exit(run_bench(noise, seed, random, trouble.value, as_json=json))


@bench.command("faults")
def bench_faults(
    runs: Annotated[int, typer.Option(min=1, max=10**6, help="How many seeds to run.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The first of them.")] = 0,
    timed: Annotated[
        int, typer.Option(min=0, max=1000, help="Stops to time in real time, on each protocol.")
    ] = 10,
    block: Annotated[
        str, typer.Option(metavar="NAME", help="A simulated block, or all for the others in turn.")
    ] = "generic-ideal",
    json: JsonFlag = False,
) -> None:
    """Check the safety promises under random faults. Takes about 50 minutes on two cores."""
    from agent.bench.faults import run_bench
    from hil_sim.spec import BLOCK_NAMES

    if block not in (*BLOCK_NAMES, "all"):
        names = ", ".join(BLOCK_NAMES)
        raise typer.BadParameter(f"give all, or one of {names}.", param_hint="'--block'")
    raise typer.Exit(run_bench(runs, seed, timed, block, as_json=json))


@bench.command("profiles")
def bench_profiles(
    plants: Annotated[int, typer.Option(min=1, max=500, help="How many random plants.")] = 10,
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    json: JsonFlag = False,
) -> None:
    """Tune every simulated block, also with wrong profiles. Takes a few minutes on two cores."""
    from agent.bench.profiles import run_bench

    raise typer.Exit(run_bench(plants, noise, seed, as_json=json))


@bench.command("service")
def bench_service(
    protocol: Annotated[
        Protocol | None, typer.Option(case_sensitive=False, help="Only this wire.")
    ] = None,
    loops: Annotated[int, typer.Option(min=1, max=500, help="How many at once.")] = 100,
    connections: Annotated[
        int | None, typer.Option(min=1, max=50, help="Default: 1 on OPC UA, 4 on Modbus.")
    ] = None,
    runs: Annotated[int, typer.Option(min=1, max=10**5, help="How many in all.")] = 1000,
    json: JsonFlag = False,
) -> None:
    """Load the secured service with many tests at once. Takes about 30 minutes on two cores."""
    from agent.bench.service.figures import run_bench

    protocols = [each.value for each in ([protocol] if protocol else Protocol)]
    raise typer.Exit(run_bench(protocols, loops, connections, runs, as_json=json))
