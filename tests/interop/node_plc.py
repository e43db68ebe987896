"""Runs PLCs written in JavaScript, on stacks that share no code with ours. See tests/node."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

from agent.lti.model import Model
from tests.cli.processes import ROOT
from tests.needs import needs

NODE = ROOT / "tests" / "node"
MODEL = Model((4.0,), (0.12, 1.3, 1.0), 0.25)
FOUND = {"sp": 120, "gain": 0.375, "integral": 3, "derivative": 0, "mode": 1}
LOOP = """
[loops.{name}]
connection = "plc"
profile = "generic-ideal"
action = "reverse"
sample_time_s = {sample_time_s}
pv_range = [0, 200]
op_range = [0, 100]
limits = {{ pv = [90, 150], op = [0, 100], max_step = 10, max_duration_s = 100 }}
"""

needs_node = needs(
    shutil.which("node") and (NODE / "node_modules" / "modbus-serial").exists(),
    "Node, and `npm ci` in tests/node",
)


@contextmanager
def node_plc(script, *args):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["node", NODE / script, *map(str, args)], **pipes) as process:

        def next_line(word):
            line = next(line for line in process.stdout if line.startswith(word))
            return json.loads(line.removeprefix(word))

        def state():
            print(file=process.stdin, flush=True)
            return next_line("state")

        try:
            yield SimpleNamespace(**next_line("ready"), state=state)
        finally:
            process.kill()
