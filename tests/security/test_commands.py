"""Tests `bumpless cert`, `trust`, `user` and `audit`, and the site file's security keys."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from typer.testing import CliRunner

from agent.cli.app import app
from agent.cli.wording import for_the_terminal
from agent.security.certificates import load_certificate, new_key_pair, own_key_pair, thumbprint
from agent.security.credentials import security_for
from agent.security.trust import TrustList
from agent.security.users import Users, is_password_of
from agent.site.loader import SiteFile
from agent.site.toml_file import FileError

EXAMPLE = Path(__file__).parents[2] / "config" / "site-opcua.toml"
FOLDER = Path("state/security")
SECRET = "pässword with spaces"
CLIENT = new_key_pair().certificate
PEM = CLIENT.public_bytes(serialization.Encoding.PEM).decode()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE, "site.toml")


def bumpless(command, *args, stdin=None):
    return CliRunner().invoke(app, [command, "site.toml", *args], stdin, catch_exceptions=False)


def with_connection_keys(keys):
    text = EXAMPLE.read_text().replace("[connections.plc]", f"[connections.plc]\n{keys}")
    Path("site.toml").write_text(text, encoding="utf-8")
    return SiteFile.load(Path("site.toml"))


@pytest.mark.slow
def test_a_certificate_is_made_once_and_renewed_only_on_request():
    assert bumpless("cert", "--host", "tuner.works", "--host", "10.0.0.7").exit_code == 0
    first = own_key_pair(FOLDER)
    assert all(name in str(first.certificate.extensions) for name in ("tuner.works", "10.0.0.7"))
    assert os.name != "posix" or (FOLDER / "private-key.pem").stat().st_mode & 0o077 == 0
    assert thumbprint(first.certificate) in bumpless("cert").output
    assert own_key_pair(FOLDER).certificate == first.certificate
    bumpless("cert", "--renew")
    assert own_key_pair(FOLDER).certificate != first.certificate
    kept = own_key_pair(FOLDER / "replaced" / thumbprint(first.certificate))
    assert kept.certificate == first.certificate


@pytest.mark.parametrize(
    "data",
    [
        CLIENT.public_bytes(serialization.Encoding.DER),
        CLIENT.public_bytes(serialization.Encoding.DER) * 2,
        PEM.encode(),
        f"Bag Attributes\r\n{PEM}".replace("\n", "\r\n").encode("utf-8-sig"),
        PEM.encode("utf-16"),
    ],
    ids=["der", "chain", "pem", "windows", "utf-16"],
)
def test_a_client_is_trusted_from_any_usual_file(data):
    Path("hmi.cer").write_bytes(data)
    assert bumpless("trust", "hmi.cer").exit_code == 0
    assert TrustList(FOLDER).admits(CLIENT)


def test_a_client_that_was_turned_away_is_trusted_by_its_thumbprint():
    running = TrustList(FOLDER)
    assert not running.admits(CLIENT)
    assert re.search(rf"Turned away:\s+{thumbprint(CLIENT)}", bumpless("trust").output)
    assert bumpless("trust", thumbprint(CLIENT)[:4]).exit_code == 2
    as_windows_shows_it = " ".join(re.findall("..", thumbprint(CLIENT).lower()))
    assert bumpless("trust", as_windows_shows_it).exit_code == 0
    assert running.admits(CLIENT) and not running.rejected.certificates()
    assert bumpless("trust", thumbprint(CLIENT)[:8], "--remove").exit_code == 0
    assert not running.admits(CLIENT)


def test_what_is_no_certificate_is_refused():
    result = bumpless("trust", "site.toml")
    assert result.exit_code == 2 and "is no certificate" in result.output


def test_users_are_added_changed_and_removed_with_no_password_on_disk():
    Path("secret.txt").write_bytes(f"{SECRET}\r\n".encode("utf-16"))
    assert (
        bumpless("user", "ann", "--role", "Operator", "--password-file", "secret.txt").exit_code
        == 0
    )
    Path("secret.txt").unlink()
    assert bumpless("user", "ann", "--role", "engineer").exit_code == 0
    ann = Users(FOLDER).by_name()["ann"]
    assert ann.role == "engineer" and ann.password_hash.startswith("$argon2id$")
    assert is_password_of(ann, SECRET) and not is_password_of(ann, SECRET.upper())
    files = [path for path in Path("state").rglob("*") if path.is_file()]
    assert not any(SECRET.encode() in path.read_bytes() for path in files)
    assert bumpless("user", "ann", "--password-file", "-", stdin="another one\n").exit_code == 0
    assert is_password_of(Users(FOLDER).by_name()["ann"], "another one")
    assert bumpless("user").output == "ann: engineer\n"
    assert bumpless("user", "ann", "--remove").exit_code == 0 and not Users(FOLDER).by_name()
    entries = json.loads(bumpless("audit", "--json").output)["entries"]
    assert [(each["action"], each["via"]) for each in entries] == [("user", "command line")] * 4
    assert "ann is removed" in bumpless("audit", "--since", "2020-01-01").output
    assert "Nothing is on record" in bumpless("audit", "--since", "2999-01-01").output


@pytest.mark.parametrize(
    ("args", "stdin", "told"),
    [
        (["ann", "--role", "viewer"], "long enough\n", "no terminal"),
        (["ann", "--role", "viewer", "--password-file", "-"], "short\n", "fewer than 8"),
        (["ann", "--password-file", "-"], "long enough\n", "give --role"),
        ([" ann", "--role", "viewer", "--password-file", "-"], "long enough\n", "as a name"),
        (["ann", "--remove"], None, "no user ann"),
    ],
)
def test_a_user_is_not_added_by_halves(args, stdin, told):
    result = bumpless("user", *args, stdin=stdin)
    assert result.exit_code == 2 and told in result.output and not Users(FOLDER).by_name()


def test_a_damaged_file_of_users_is_reported_and_kept():
    FOLDER.mkdir(parents=True)
    (FOLDER / "users.json").write_text('{"users": ')
    result = bumpless("user", "ann", "--role", "viewer", "--password-file", "-", stdin=SECRET)
    assert result.exit_code == 2 and "is damaged" in result.output
    assert (FOLDER / "users.json").read_text() == '{"users": '


PINNED = 'server_certificate = "plc.pem"\n'


@pytest.mark.slow_except('server_certificate = "absent.der"-bumpless pin')
@pytest.mark.parametrize(
    ("keys", "told"),
    [
        (f'{PINNED}user = "u"\npassword = "hunter2"', "may only say where the secret is"),
        (f'{PINNED}user = "u"\npassword = {{ hunter2 = 1 }}', "may only say where the secret is"),
        (f'{PINNED}user = "u"\npassword = {{ env = "hunter2" }}', "variable is not set"),
        (f'{PINNED}user = "u"\npassword = {{ file = "hunter2" }}', "its file cannot be read"),
        (f'{PINNED}user = "u"', "password: is missing"),
        ('user = "u"\npassword = { env = "X" }', "any server would be trusted"),
        ('security = "Basic256Sha256"', "any server would be trusted"),
        ('security = "none"\nuser = "u"\npassword = { env = "X" }', "user: needs encryption"),
        (f'{PINNED}security = "basic128rsa15"', "aes256-sha256-rsapss"),
        ('server_certificate = "absent.der"', "bumpless pin"),
    ],
)
def test_wrong_security_keys_are_named_and_no_secret_is_repeated(keys, told):
    Path("plc.pem").write_text(PEM)
    bumpless("cert")
    with pytest.raises(FileError) as raised:
        security_for(with_connection_keys(keys), "plc")
    assert re.search(told, for_the_terminal(str(raised.value)))
    assert "hunter2" not in str(raised.value)


def test_secrets_come_from_the_environment_or_a_file(monkeypatch):
    pair, forms = new_key_pair(), (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
    locked = pair.key.private_bytes(*forms, serialization.BestAvailableEncryption(b"key secret"))
    Path("own.key").write_bytes(locked)
    Path("own.der").write_bytes(pair.certificate.public_bytes(serialization.Encoding.DER))
    Path("plc.pem").write_text(PEM)
    Path("key.txt").write_text("key secret\n")
    monkeypatch.setenv("PLC_PASSWORD", SECRET)
    site = with_connection_keys(
        f'{PINNED}certificate = "own.der"\nprivate_key = "own.key"\nuser = "tuner"\n'
        'key_password = { file = "key.txt" }\npassword = { env = "PLC_PASSWORD" }'
    )
    security = security_for(site, "plc")
    assert security.login.password == SECRET and SECRET not in repr(security)
    assert security.own.certificate == load_certificate(Path("own.der"))
    Path("key.txt").write_text("another")
    with pytest.raises(FileError, match="key_password is missing or wrong"):
        security_for(site, "plc")


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "tuner.works"])
def test_insecure_is_refused_off_loopback(host):
    keys = f'\n[server]\nendpoint = "opc.tcp://{host}:4850"\ninsecure = true\n'
    Path("site.toml").write_text(EXAMPLE.read_text() + keys)
    with pytest.raises(FileError, match="insecure = true is not allowed"):
        SiteFile.load(Path("site.toml"))
