"""The command line. Each command imports its code when it runs, which keeps --help quick."""

import importlib.metadata
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.logs import configure_logging
from agent.tuning.request import MS_WORDS, Choices, Controller, Method, Rule

app = typer.Typer(
    help="Tunes a live PID loop in a PLC or DCS, over OPC UA or Modbus. Try: bumpless demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
bench = typer.Typer(help="Run a benchmark on simulated plants.", no_args_is_help=True)
app.add_typer(bench, name="bench")


class Protocol(StrEnum):
    OPCUA = "opcua"
    MODBUS = "modbus"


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


def _ms(typed: str | None) -> float | None:
    if typed is None or typed.lower() in MS_WORDS:
        return MS_WORDS[(typed or "normal").lower()]
    try:
        return float(typed)
    except ValueError:
        message = f"{typed!r} is neither a number such as 1.6, nor smooth, normal or fast."
        raise typer.BadParameter(message, param_hint="'--ms'") from None


def _detune_in_range(detune: float) -> float:
    if not 0.5 <= detune <= 20:  # Unlike typer's own range check, this also refuses NaN.
        raise typer.BadParameter(f"{detune:g} is not between 0.5 and 20.")
    return detune


SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
PlantArgument = Annotated[Path, typer.Argument(metavar="PLANT", help="The plant file.")]
AnyLoop = Annotated[str | None, typer.Argument(metavar="[LOOP]", help="Only this loop.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
ProtocolOption = Annotated[Protocol, typer.Option(case_sensitive=False, help="The wire to use.")]
MethodOption = Annotated[
    Method | None,
    typer.Option(
        case_sensitive=False, help="The test. Default: auto, or the first that suits the rest."
    ),
]
RuleOption = Annotated[
    Rule | None, typer.Option(case_sensitive=False, help="Default: the method's own.")
]
ControllerOption = Annotated[
    Controller | None, typer.Option(case_sensitive=False, help="Default: pi, if the rule has it.")
]
MsOption = Annotated[
    str | None,
    typer.Option(
        metavar="MS",
        help="The most sensitivity to allow: smooth (1.3), normal (1.6), fast (2.0) or a number.",
    ),
]
AllowFlag = Annotated[
    bool, typer.Option("--allow-high-ms", help="Write settings with a predicted Ms over 2.2.")
]
RunArgument = Annotated[
    str, typer.Argument(metavar="RUN", help="The id that tune or history shows.")
]
SeedOption = Annotated[int, typer.Option(min=0, help="Picks the noise.")]
FaultSeedOption = Annotated[int | None, typer.Option(min=0, help="Adds faults, drawn from this.")]
LoopArgument = Annotated[str, typer.Argument(metavar="LOOP", help="Its name in the site file.")]
VerifyFlag = Annotated[
    bool, typer.Option("--verify", help="Try the new settings with a setpoint step.")
]
NoiseOption = Annotated[float, typer.Option(min=0, max=10, help="The sensor's noise.")]
RandomOption = Annotated[
    int, typer.Option(min=0, max=1000, help="Use this many random plants instead.")
]
TroubleOption = Annotated[Trouble, typer.Option(help="What else is wrong.")]
DetuneOption = Annotated[
    float,
    typer.Option(
        callback=_detune_in_range, help="1 is fast and robust; more is slower and calmer."
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bumpless {importlib.metadata.version('bumpless')}")
        raise typer.Exit


@app.callback()
def _options(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every write.")] = False,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    configure_logging(verbose=verbose)


@app.command()
def demo(protocol: ProtocolOption = Protocol.OPCUA, json: JsonFlag = False) -> None:
    """Tune a simulated PLC over the wire, start to finish."""
    from agent.cli.demo import run_demo

    raise typer.Exit(run_demo(protocol.value, as_json=json))


@app.command()
def init(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Default: site.toml, or plant.toml.")
    ] = None,
    protocol: ProtocolOption = Protocol.OPCUA,
    plant: Annotated[bool, typer.Option("--plant", help="Write a plant file instead.")] = False,
) -> None:
    """Write a commented site file to start from."""
    from agent.cli.init import write_template

    raise typer.Exit(write_template(file, protocol.value, plant))


@app.command()
def check(site: SiteArgument, loop: AnyLoop = None, json: JsonFlag = False) -> None:
    """Show each loop's tags, settings and readiness. Writes nothing."""
    from agent.cli.check import run_check

    raise typer.Exit(run_check(site, loop, as_json=json))


@app.command()
def tune(
    site: SiteArgument,
    loop: LoopArgument,
    apply: Annotated[bool, typer.Option("--apply", help="Also write the new settings.")] = False,
    verify: VerifyFlag = False,
    allow_high_ms: AllowFlag = False,
    method: MethodOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    relay_run: Annotated[
        str | None, typer.Option(metavar="RUN", help="Only the steps of kappa, after this relay.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Test a live loop, restore it, and propose settings. Ctrl-C stops and restores."""
    from agent.cli.jobs import Writing, run_tune

    choices = Choices(method, rule, controller, _ms(ms), detune)
    writing = Writing(verify, allow_high_ms)
    raise typer.Exit(run_tune(site, loop, choices, relay_run, apply, writing, as_json=json))


@app.command()
def retune(
    site: SiteArgument,
    run: RunArgument,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    json: JsonFlag = False,
) -> None:
    """Propose other settings from a stored run. The plant is not touched."""
    from agent.cli.jobs import run_retune

    raise typer.Exit(
        run_retune(site, run, Choices(None, rule, controller, _ms(ms), detune), as_json=json)
    )


@app.command()
def apply(
    site: SiteArgument,
    run: RunArgument,
    verify: VerifyFlag = False,
    allow_high_ms: AllowFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a run's proposal and watch it; roll back on trouble."""
    from agent.cli.jobs import Writing, run_apply

    raise typer.Exit(run_apply(site, run, Writing(verify, allow_high_ms), as_json=json))


@app.command()
def rollback(site: SiteArgument, loop: LoopArgument, json: JsonFlag = False) -> None:
    """Undo the loop's last apply."""
    from agent.cli.jobs import run_rollback

    raise typer.Exit(run_rollback(site, loop, as_json=json))


@app.command()
def recover(
    site: SiteArgument,
    moved: Annotated[
        bool, typer.Option("--moved", help="The loop's address has changed since the run.")
    ] = False,
) -> None:
    """Finish any restore that a crash or a lost link left open."""
    from agent.cli.jobs import run_recover

    raise typer.Exit(run_recover(site, moved))


@app.command()
def history(site: SiteArgument, loop: AnyLoop = None, json: JsonFlag = False) -> None:
    """List past runs, newest first."""
    from agent.cli.history import show_history

    raise typer.Exit(show_history(site, loop, as_json=json))


@app.command()
def plc(
    plant: PlantArgument,
    opcua_port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 4840,
    modbus_port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 5020,
    seed: SeedOption = 0,
    fault_seed: FaultSeedOption = None,
) -> None:
    """Serve a simulated PLC on loopback, over OPC UA and Modbus."""
    from agent.cli.plc import serve_plc

    raise typer.Exit(serve_plc(plant, opcua_port, modbus_port, seed, fault_seed))


@app.command()
def simulate(
    plant: PlantArgument,
    seed: SeedOption = 0,
    fault_seed: FaultSeedOption = None,
    method: MethodOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    json: JsonFlag = False,
) -> None:
    """Run a whole test on a simulated plant, on virtual time."""
    from agent.cli.jobs import run_simulate

    choices = Choices(method, rule, controller, _ms(ms), detune)
    raise typer.Exit(run_simulate(plant, seed, fault_seed, choices, as_json=json))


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
    from agent.cli.bench.tuning import run_bench

    if plot and not (plot.suffix.lower() in (".svg", ".png") and plot.parent.is_dir()):
        raise typer.BadParameter(
            "give an .svg or .png file in a folder that exists.", param_hint="'--plot'"
        )
    names = [each.value for each in method or ()]
    raise typer.Exit(run_bench(names, noise, seed, random, trouble.value, plot, as_json=json))


@bench.command("fit")
def bench_fit(json: JsonFlag = False) -> None:
    """Time a fit and its design, at the usual number of samples and at ten times that."""
    from agent.cli.bench.fit_speed import run_bench

    raise typer.Exit(run_bench(as_json=json))


@bench.command("overshoot")
def bench_overshoot(
    noise: NoiseOption = 0.1,
    seed: SeedOption = 0,
    random: RandomOption = 0,
    trouble: TroubleOption = Trouble.NONE,
    json: JsonFlag = False,
) -> None:
    """Score the overshoot method on 64 plants, from three starts each."""
    from agent.cli.bench.summary import run_bench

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
    from agent.cli.bench.kappa import run_bench

    raise typer.Exit(run_bench(noise, seed, random, trouble.value, as_json=json))


@bench.command("faults")
def bench_faults(
    runs: Annotated[int, typer.Option(min=1, max=10**6, help="How many seeds to run.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The first of them.")] = 0,
    timed: Annotated[
        int, typer.Option(min=0, max=1000, help="Stops to time in real time, on each protocol.")
    ] = 10,
    json: JsonFlag = False,
) -> None:
    """Check the safety promises under random faults. Takes about 50 minutes on two cores."""
    from agent.cli.bench.faults import run_bench

    raise typer.Exit(run_bench(runs, seed, timed, as_json=json))


def main() -> None:
    # The matrices are tiny: BLAS threads would only spin, on cores that the sampling needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="bumpless")
