"""Encryption, the pinned certificate and logins, against a server that insists on them."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.hazmat.primitives.serialization import Encoding

from agent.security.certificates import load_certificate, new_key_pair, thumbprint
from drivers.base import LinkError, UnpinnedServerError
from drivers.opcua.driver import OpcUaDriver
from drivers.opcua.security import Password, Security
from tests.cli.processes import ROOT, bumpless

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.slow]
PLC, OURS, ENGINEER, STRANGER = (new_key_pair() for _ in range(4))
GOOD = Security("basic256sha256", OURS, PLC.certificate, Password("tuner", "plc secret"))
TAG = "ns=1;s=gain"


def get_user(_, username, password, certificate):
    by_certificate = certificate == ENGINEER.certificate.public_bytes(Encoding.DER)
    return User(UserRole.User) if by_certificate or password == "plc secret" else None


async def validate(certificate, _):
    if certificate == STRANGER.certificate:
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def endpoint():
    server = Server(user_manager=SimpleNamespace(get_user=get_user))
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.iserver.certificate, server.iserver.private_key = PLC.certificate, PLC.key
    server.set_security_policy(
        [p for p in ua.SecurityPolicyType if "Sha256" in p.name and "Enc" in p.name]
    )
    server.set_certificate_validator(validate)
    node = await server.nodes.objects.add_variable(TAG, "1:gain", 1.0)
    await node.set_writable()
    async with server:
        yield f"opc.tcp://127.0.0.1:{server.bserver.port}"


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"policy": "aes128-sha256-rsaoaep"},
        {"policy": "aes256-sha256-rsapss"},
        {"login": ENGINEER},
    ],
    ids=["basic256", "aes128", "aes256", "by-certificate"],
)
async def test_each_policy_and_login(endpoint, change):
    driver = OpcUaDriver(endpoint, timeout_s=10, security=replace(GOOD, **change))
    value = (await driver.read([TAG]))[0].value + 1
    await driver.write(TAG, value)
    assert (await driver.read([TAG]))[0].value == value
    await driver.close()


@pytest.mark.parametrize(
    ("security", "told"),
    [
        (replace(GOOD, server_certificate=STRANGER.certificate), "not the pinned one"),
        (replace(GOOD, login=Password("tuner", "wrong secret")), "refused the login"),
        (replace(GOOD, login=STRANGER), "refused the login"),
        (replace(GOOD, own=STRANGER), "add that to its trust list"),
        (None, "insists on encryption"),
    ],
    ids=["pin", "password", "user-certificate", "untrusted", "open"],
)
async def test_a_refusal_names_its_cause_and_no_secret(endpoint, security, told):
    driver = OpcUaDriver(endpoint, timeout_s=3, security=security)
    with pytest.raises(LinkError, match=told) as raised:
        await driver.read([TAG])
    assert "secret" not in str(raised.value)
    needs_a_pin = told in ("not the pinned one", "insists on encryption")
    assert isinstance(raised.value, UnpinnedServerError) == needs_a_pin


async def test_pin_then_check_with_a_password_from_the_environment(endpoint, tmp_path, monkeypatch):
    keys = 'server_certificate = "plc.der"\nuser = "tuner"\npassword = { env = "PLC_PASSWORD" }'
    text = (ROOT / "config" / "site-opcua.toml").read_text()
    text = text.replace("opc.tcp://127.0.0.1:4840", endpoint).replace("ns=2;s=TIC101.Gain", TAG)
    site = tmp_path / "site.toml"
    site.write_text(text.replace("[connections.plc]", f"[connections.plc]\n{keys}"))
    monkeypatch.setenv("PLC_PASSWORD", "plc secret")

    def run(command, *args):
        return asyncio.to_thread(bumpless, "--verbose", command, site, *args)

    assert thumbprint(PLC.certificate) in (await run("pin", "plc")).stdout
    assert (await run("pin", "plc", thumbprint(STRANGER.certificate))).returncode == 2
    assert not (tmp_path / "plc.der").exists()
    assert (await run("pin", "plc", thumbprint(PLC.certificate))).returncode == 0
    assert load_certificate(tmp_path / "plc.der") == PLC.certificate
    await run("cert")
    check = await run("check", "--json")
    assert '"pv": null' in check.stdout and '"gain": null' not in check.stdout
    assert "plc secret" not in check.stdout + check.stderr
