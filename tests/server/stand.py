"""Runs `bumpless serve` as a process, secured by its own commands, beside a simulated PLC."""

import asyncio
import http.client
import subprocess
import time
from contextlib import asynccontextmanager, closing, contextmanager
from types import SimpleNamespace

from asyncua import Client

from agent.security.certificates import load_certificate, new_key_pair, save_key_pair
from agent.security.users import Role, User, Users
from agent.server.opcua.address_space import loop_node
from drivers.opcua.security import Password, Security
from tests.cli.processes import COMMAND, ROOT, bumpless, site_with_a_plc
from tests.ports import free_port

HMI = new_key_pair()
ROLES = {"vera": "viewer", "otto": "operator", "erin": "engineer"}


def password_of(user):
    return f"secret of {user}"


@contextmanager
def site_to_serve(folder, protocol="opcua", insecure=False, more="", **options):
    with site_with_a_plc(folder, protocol, **options) as site:
        site.endpoint, site.http_port = f"opc.tcp://127.0.0.1:{free_port()}", free_port()
        site.folder, site.security_dir = folder, folder / "state" / "security"
        with site.path.open("a") as file:
            file.write(
                f'\n[server]\nendpoint = "{site.endpoint}"\ninsecure = {str(insecure).lower()}'
            )
            file.write(f"\n[http]\nport = {site.http_port}\n{more}")
        if not insecure:
            save_key_pair(HMI, folder / "hmi")
            assert bumpless("cert", site.path).returncode == 0
            assert bumpless("trust", site.path, folder / "hmi" / "certificate.der").returncode == 0
            for name, role in ROLES.items():
                Users(site.security_dir).save(
                    name, User.with_password(Role(role), password_of(name))
                )
        yield site


@contextmanager
def serving(site):
    site.log = site.folder / "serve.log"
    command = [*COMMAND, "--verbose", "serve", str(site.path)]
    with site.log.open("w") as log, subprocess.Popen(command, cwd=ROOT, stderr=log) as process:
        try:
            while '"Serving"' not in site.log.read_text():
                assert process.poll() is None, site.log.read_text()
                time.sleep(0.1)
            yield process
        finally:
            process.kill()


def page(site, path):
    with closing(http.client.HTTPConnection("127.0.0.1", site.http_port, timeout=20)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return SimpleNamespace(status=response.status, text=response.read().decode())


def new_client(site, user=None, password=None, pair=HMI, policy="basic256sha256"):
    client = Client(site.endpoint, timeout=30, watchdog_intervall=30)
    if site.security_dir.exists() and pair:
        own = load_certificate(site.security_dir / "certificate.der")
        login = user and Password(user, password_of(user) if password is None else password)
        Security(policy, pair, own, login).apply_to(client)
    return client


class Panel:
    def __init__(self, client, loop="TIC101"):
        self.client, self.loop = client, loop
        self.events = []

    def node(self, *path):
        return self.client.get_node(loop_node(self.loop, *path))

    def read(self, name):
        return self.node(name).read_value()

    def call(self, method, *args):
        return self.node().call_method(loop_node(self.loop, method), *args)

    async def until(self, name, wanted):
        async with asyncio.timeout(100):
            while not wanted((await self.node(name).read_data_value(False)).Value.Value):  # noqa: ASYNC110
                await asyncio.sleep(0.05)

    def until_state(self, state):
        return self.until("State", lambda value: value == state)

    async def listen(self, node=None):
        subscription = await self.client.create_subscription(50, self)
        kind = self.client.get_node("ns=2;s=LoopEventType")
        await subscription.subscribe_events(node or self.client.nodes.server, kind, queuesize=100)

    def event_notification(self, event):
        self.events.append(event)


@asynccontextmanager
async def panel(site, user=None, **options):
    async with new_client(site, user, **options) as client:
        yield Panel(client)
