"""Checks the service with a client that shares no code with it."""

import json
import os
import shutil
import subprocess

import pytest

from tests.cli.processes import FOUND, ROOT, bumpless, tags_of
from tests.needs import needs
from tests.server.stand import password_of, serving, site_to_serve

NODE = ROOT / "tests" / "node"
pytestmark = [
    needs(
        shutil.which("node") and (NODE / "node_modules").exists(),
        "Node, and `npm ci` in tests/node",
    ),
    pytest.mark.slow,
]


def hmi(site, policy, user, scenario):
    pki, certificate = site.folder / "node-pki", site.security_dir / "certificate.der"
    command = ["node", NODE / "hmi.mjs", site.endpoint, pki, certificate, policy, user, scenario]
    environment = os.environ | {"PASSWORD": password_of(user)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=180)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def trust_it_as_the_manual_says(site, policy):
    assert "BadCertificateUntrusted" in hmi(site, policy, "erin", "connect")["error"]
    thumbprint = bumpless("trust", site.path).stdout.partition("Turned away:")[2].split()[0]
    assert "NodeHmi" in bumpless("trust", site.path, thumbprint).stdout


def test_start_follow_the_events_apply_and_roll_back(tmp_path):
    with site_to_serve(tmp_path, "opcua") as site, serving(site):
        trust_it_as_the_manual_says(site, "Basic256Sha256")
        assert hmi(site, "Aes128_Sha256_RsaOaep", "vera", "tune") == {
            "error": "Start: BadUserAccessDenied"
        }
        seen = hmi(site, "Basic256Sha256", "erin", "tune")
        assert tags_of(site) == FOUND
    path = "Checking Testing Restoring Proposed Applying Verifying Idle Restoring Idle"
    assert [event["state"] for event in seen.get("events", [])] == path.split(), seen
    assert seen["applied"] == pytest.approx(seen["proposed"])
    assert seen["proposed"] > 1.5 * FOUND["gain"]  # The best gain is about twice the one found.
    assert seen["rolledBack"] == FOUND["gain"]
    trail = bumpless("audit", site.path, "TIC101").stdout
    assert "vera" in trail and "rollback asked [OPC UA from 127.0.0.1 (NodeHmi" in trail
    assert "write integral: 3 -> 0 (read back 0)" in trail


def test_abort_in_mid_step(tmp_path):
    with site_to_serve(tmp_path, "modbus") as site, serving(site):
        trust_it_as_the_manual_says(site, "Aes256_Sha256_RsaPss")
        seen = hmi(site, "Aes256_Sha256_RsaPss", "otto", "abort")
        assert tags_of(site) == FOUND
    states = [event["state"] for event in seen.get("events", [])]
    assert states == ["Checking", "Testing", "Restoring", "Idle"], seen
    assert seen["stepped"] != seen["setpoint"] == 50
    assert (seen["events"][-1]["reason"], seen["events"][-1]["severity"]) == ("interrupted", 500)
    assert "original settings restored" in seen["events"][-1]["message"]
