"""Declares the commands. Each imports its code when it runs, which keeps --help quick."""

import importlib.metadata
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli import browse_options as browsing
from agent.cli.analyze_command import analyze_command
from agent.cli.assess_command import assess_command, bench_assess_command
from agent.cli.bench import bench
from agent.cli.bench_health import bench_health_command
from agent.cli.bench_monitor import bench_monitor_command
from agent.cli.help import ExplainedCommand, GroupedCommands
from agent.cli.logs import configure_logging
from agent.cli.options import (
    AllowFlag,
    AlsoOption,
    AnyLoop,
    CommentOption,
    ControllerOption,
    CsvOption,
    DetuneOption,
    DeviationOption,
    FaultSeedOption,
    FlowChangeOption,
    GoalOption,
    JsonFlag,
    LambdaOption,
    LoopArgument,
    MethodOption,
    MsOption,
    OvershootOption,
    PlantArgument,
    Protocol,
    ProtocolOption,
    ReportOption,
    RuleOption,
    RunArgument,
    SeedOption,
    SetOption,
    SiteArgument,
    VerifyFlag,
    parsed_ms,
    parsed_settings,
)
from agent.cli.service_commands import service_commands
from agent.cli.valve_test_command import bench_valves_command, valve_test_command
from agent.core.goals import Goal
from agent.core.request import Choices

_WRITE_TO_A_PLANT = {"tune", "valve-test", "apply", "rollback", "recover", "serve", "demo"}
_WRITE_ONLY_FILES = {"retune", "simulate", "analyze", "report"}

app = typer.Typer(
    cls=GroupedCommands,
    help="Tunes a live PID loop in a PLC or DCS, over OPC UA or Modbus. Try: bumpless demo",
    epilog="For a real loop, run init, check, tune and apply, in that order. SITE is the site "
    "file that init writes. For a command's options: bumpless COMMAND --help",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(analyze_command)
app.add_typer(assess_command)
app.add_typer(valve_test_command)
app.add_typer(service_commands)
for each in (
    bench_health_command,
    bench_assess_command,
    bench_monitor_command,
    bench_valves_command,
):
    bench.add_typer(each)
app.add_typer(bench, name="bench")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bumpless {importlib.metadata.version('bumpless')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every write.")] = False,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    command = context.invoked_subcommand
    # A program that calls the app with streams of its own also keeps its process to itself.
    if command in _WRITE_TO_A_PLANT | _WRITE_ONLY_FILES and sys.stdout is sys.__stdout__:
        from agent.cli.process import guard_process

        guard_process(writes_to_plant=command in _WRITE_TO_A_PLANT)
    configure_logging(verbose=verbose)


@app.command()
def demo(
    unit: Annotated[
        bool,
        typer.Option(
            "--unit",
            help="Instead, write an export of a simulated unit of 20 loops, and assess it. "
            "The files are bumpless-unit.csv and bumpless-unit.html.",
        ),
    ] = False,
    protocol: ProtocolOption = Protocol.OPCUA,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report's file. Default: bumpless-demo.html."),
    ] = None,
    csv: CsvOption = None,
    json: JsonFlag = False,
) -> None:
    """Tune a simulated PLC, start to finish, and write its report."""
    from agent.cli.demo import run_demo, run_unit_demo
    from agent.cli.documents import Documents

    if unit:
        raise typer.Exit(run_unit_demo(Documents(report, csv), as_json=json))
    raise typer.Exit(run_demo(protocol.value, Documents(report, csv), as_json=json))


@app.command()
def init(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="The file to write. Default: site.toml, or plant.toml."
        ),
    ] = None,
    protocol: ProtocolOption = Protocol.OPCUA,
    plant: Annotated[
        bool, typer.Option("--plant", help="Write a plant file for the simulator instead.")
    ] = False,
) -> None:
    """Write a commented site file to start from."""
    from agent.cli.init import write_template

    raise typer.Exit(write_template(file, protocol.value, plant))


@app.command()
def check(site: SiteArgument, loop: AnyLoop = None, json: JsonFlag = False) -> None:
    """Show each loop's tags, settings, readiness and likely mistakes. Writes nothing."""
    from agent.cli.check import run_check

    raise typer.Exit(run_check(site, loop, as_json=json))


@app.command()
def profiles(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A shipped profile, or your own FILE.toml."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """List the known kinds of PID block, or show and check one."""
    from agent.cli.profiles import show_profiles

    raise typer.Exit(show_profiles(name, as_json=json))


@app.command()
def browse(
    site: SiteArgument,
    connection: browsing.AnyConnection = None,
    count: browsing.CountOption = None,
    text: browsing.FilterOption = None,
    node: browsing.NodeOption = None,
    depth: browsing.DepthOption = None,
    register: browsing.RegisterOption = None,
    address: browsing.AddressOption = None,
    table: browsing.TableOption = None,
    device_id: browsing.DeviceIdOption = None,
    json: JsonFlag = False,
) -> None:
    """List a server's tags, or a range of registers. Writes nothing, and needs no loop."""
    from agent.cli.browse import run_browse
    from agent.commissioning.browse_nodes import NodeQuery
    from agent.commissioning.browse_registers import RegisterQuery

    queries = NodeQuery(text, node, depth), RegisterQuery(register, address, table, device_id)
    raise typer.Exit(run_browse(site, connection, *queries, count, as_json=json))


@app.command(cls=ExplainedCommand)
def tune(
    site: SiteArgument,
    loop: LoopArgument,
    apply: Annotated[bool, typer.Option("--apply", help="Also write the new settings.")] = False,
    verify: VerifyFlag = False,
    allow_high_ms: AllowFlag = False,
    method: MethodOption = None,
    goal: GoalOption = None,
    max_overshoot: OvershootOption = None,
    lambda_s: LambdaOption = None,
    max_flow_change: FlowChangeOption = None,
    max_deviation: DeviationOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    relay_run: Annotated[
        str | None,
        typer.Option(
            metavar="RUN",
            help="Reuse this run's relay test, and do only the steps of the kappa method.",
        ),
    ] = None,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Test a live loop, restore it, and propose settings. Ctrl-C stops and restores."""
    from agent.cli.documents import Documents
    from agent.cli.jobs import run_tune
    from agent.service.jobs import ApplyOptions

    asked = Goal(goal, max_overshoot, lambda_s, max_flow_change, max_deviation)
    choices = Choices(method, rule, controller, parsed_ms(ms), detune, asked)
    options, documents = ApplyOptions(verify, allow_high_ms), Documents(report, csv, comment)
    raise typer.Exit(
        run_tune(site, loop, choices, relay_run, apply, options, documents, as_json=json)
    )


@app.command(cls=ExplainedCommand)
def retune(
    site: SiteArgument,
    run: RunArgument,
    own: SetOption = None,
    also: AlsoOption = None,
    goal: GoalOption = None,
    max_overshoot: OvershootOption = None,
    lambda_s: LambdaOption = None,
    max_flow_change: FlowChangeOption = None,
    max_deviation: DeviationOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Propose other settings from a stored run. The plant is not touched."""
    from agent.cli.documents import Documents
    from agent.cli.jobs import run_retune

    asked = Goal(goal, max_overshoot, lambda_s, max_flow_change, max_deviation)
    choices = Choices(None, rule, controller, parsed_ms(ms), detune, asked, parsed_settings(own))
    documents = Documents(report, csv, comment)
    raise typer.Exit(run_retune(site, run, choices, also or [], documents, as_json=json))


@app.command()
def apply(
    site: SiteArgument,
    run: RunArgument,
    verify: VerifyFlag = False,
    allow_high_ms: AllowFlag = False,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Write a run's proposed settings, and monitor the loop. On trouble it rolls back."""
    from agent.cli.documents import Documents
    from agent.cli.jobs import run_apply
    from agent.service.jobs import ApplyOptions

    options, documents = ApplyOptions(verify, allow_high_ms), Documents(report, csv, comment)
    raise typer.Exit(run_apply(site, run, options, documents, as_json=json))


@app.command()
def rollback(site: SiteArgument, loop: LoopArgument, json: JsonFlag = False) -> None:
    """Put back the settings from before the loop's last apply."""
    from agent.cli.jobs import run_rollback

    raise typer.Exit(run_rollback(site, loop, as_json=json))


@app.command()
def recover(
    site: SiteArgument,
    moved: Annotated[
        bool, typer.Option("--moved", help="The loop's address has changed since the run.")
    ] = False,
    keep: Annotated[
        str | None,
        typer.Option(metavar="LOOP", help="Accept this loop as it is, and close its open restore."),
    ] = None,
) -> None:
    """Finish any restore that a crash or a lost link left open."""
    from agent.cli.jobs import run_recover

    raise typer.Exit(run_recover(site, moved, keep))


@app.command()
def history(site: SiteArgument, loop: AnyLoop = None, json: JsonFlag = False) -> None:
    """List past runs, newest first."""
    from agent.cli.history import show_history

    raise typer.Exit(show_history(site, loop, as_json=json))


@app.command()
def report(
    site: SiteArgument,
    run: RunArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The report's file. Default: bumpless-LOOP-RUN.html.",
        ),
    ] = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Write a stored run's report, as one HTML file. Connects to nothing."""
    from agent.cli.documents import Documents
    from agent.cli.report import run_report

    raise typer.Exit(run_report(site, run, Documents(output, csv, comment), as_json=json))


@app.command()
def plc(
    plant: Annotated[
        Path | None, typer.Argument(metavar="[PLANT]", help="The plant file, unless --unit.")
    ] = None,
    unit: Annotated[
        bool,
        typer.Option(
            "--unit", help="Serve a simulated unit of 20 loops, and write its site file, unit.toml."
        ),
    ] = False,
    opcua_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The OPC UA port; 0 picks a free one.")
    ] = 4840,
    modbus_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The Modbus port; 0 picks a free one.")
    ] = 5020,
    loops: Annotated[
        int,
        typer.Option(
            min=1,
            max=500,
            help="How many copies of the loop to serve, as TIC101, TIC102 and so on.",
        ),
    ] = 1,
    seed: SeedOption = 0,
    fault_seed: FaultSeedOption = None,
) -> None:
    """Serve a simulated PLC on loopback, over OPC UA and Modbus."""
    from agent.cli.plc import serve_plc, serve_unit

    if unit:
        if plant or loops > 1 or fault_seed is not None:
            raise typer.BadParameter(
                "the unit has its own loops and faults. Leave out PLANT, --loops and --fault-seed.",
                param_hint="'--unit'",
            )
        raise typer.Exit(serve_unit(opcua_port, modbus_port, seed))
    if plant is None:
        raise typer.BadParameter("give a plant file, or --unit.", param_hint="'PLANT'")
    raise typer.Exit(serve_plc(plant, opcua_port, modbus_port, loops, seed, fault_seed))


@app.command(cls=ExplainedCommand)
def simulate(
    plant: PlantArgument,
    seed: SeedOption = 0,
    fault_seed: FaultSeedOption = None,
    method: MethodOption = None,
    goal: GoalOption = None,
    max_overshoot: OvershootOption = None,
    lambda_s: LambdaOption = None,
    max_flow_change: FlowChangeOption = None,
    max_deviation: DeviationOption = None,
    rule: RuleOption = None,
    controller: ControllerOption = None,
    ms: MsOption = None,
    detune: DetuneOption = 1.0,
    report: ReportOption = None,
    csv: CsvOption = None,
    comment: CommentOption = None,
    json: JsonFlag = False,
) -> None:
    """Run a whole test on a simulated plant, on virtual time."""
    from agent.cli.documents import Documents
    from agent.cli.simulate import run_simulate

    asked = Goal(goal, max_overshoot, lambda_s, max_flow_change, max_deviation)
    choices = Choices(method, rule, controller, parsed_ms(ms), detune, asked)
    documents = Documents(report, csv, comment)
    raise typer.Exit(run_simulate(plant, seed, fault_seed, choices, documents, as_json=json))


def main() -> None:
    """Runs the `bumpless` program."""
    # The matrices are tiny: BLAS threads would only spin, on cores that the sampling needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="bumpless")
