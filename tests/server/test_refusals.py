"""All that the secured server must turn away. None of it may reach the PLC."""

import asyncio
import json
import re
from contextlib import asynccontextmanager

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua import uaerrors
from asyncua.ua.ua_binary import struct_from_binary

from agent.security.certificates import new_key_pair, save_key_pair, thumbprint
from agent.security.trust import TrustList
from agent.security.users import Role, User, Users
from agent.server.opcua.address_space import loop_node
from tests.cli.processes import FOUND, ROOT, bumpless, tags_of
from tests.server.stand import HMI, new_client, page, panel, password_of, serving, site_to_serve

# Each worker would start a service of its own for these.
pytestmark = pytest.mark.slow

STRANGER = new_key_pair()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with site_to_serve(tmp_path_factory.mktemp("site")) as site, serving(site):
        yield site


@pytest.fixture(autouse=True)
def nothing_was_started(site):
    yield
    assert '"state": "Checking"' not in site.log.read_text() and tags_of(site) == FOUND
    assert "secret of" not in site.log.read_text()


@asynccontextmanager
async def channel(client):
    await client.connect_socket()
    try:
        await client.send_hello()
        await client.open_secure_channel()
        yield client
    finally:
        client.disconnect_socket()


async def test_only_encrypted_endpoints_with_a_login_are_offered(site):
    offered = await new_client(site, pair=None).connect_and_get_server_endpoints()
    assert [each.SecurityMode for each in offered] == [ua.MessageSecurityMode.SignAndEncrypt] * 3
    tokens = {token.TokenType for each in offered for token in each.UserIdentityTokens}
    assert tokens == {ua.UserTokenType.UserName}


@pytest.mark.parametrize(
    "policy", ["basic256sha256", "aes128-sha256-rsaoaep", "aes256-sha256-rsapss"]
)
async def test_a_trusted_client_with_the_right_password_gets_in(site, policy):
    async with panel(site, "vera", policy=policy) as hmi:
        assert await hmi.read("State") == "Idle"


async def test_anonymous(site):
    with pytest.raises(uaerrors.BadIdentityTokenRejected):
        await new_client(site).connect()


@pytest.mark.parametrize(
    ("user", "password"),
    [("erin", "wrong one"), ("otto", ""), ("admin", "admin"), ("Admin", "anything"), ("admin", "")],
)
async def test_a_wrong_password_and_admin_with_any(site, user, password):
    with pytest.raises(uaerrors.BadUserAccessDenied):
        await new_client(site, user, password).connect()


async def test_a_failed_login_is_on_record_but_not_a_password_typed_as_the_name(site):
    for user in ("vera", password_of("vera")):
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await new_client(site, user, "wrong one").connect()
    entries = json.loads(bumpless("audit", site.path, "--json").stdout)["entries"][-2:]
    assert [(each["who"], each["action"], each["outcome"]) for each in entries] == [
        ("vera", "login", "failed"),
        ("(no such user)", "login", "failed"),
    ]
    assert thumbprint(HMI.certificate)[:8] in entries[0]["via"]


async def test_an_untrusted_certificate_until_it_is_trusted_and_again_after(site):
    pair = new_key_pair()
    with pytest.raises(uaerrors.BadCertificateUntrusted):
        await new_client(site, "erin", pair=pair).connect()
    assert bumpless("trust", site.path, thumbprint(pair.certificate)).returncode == 0
    async with panel(site, "erin", pair=pair) as hmi:
        assert await hmi.read("State") == "Idle"
        TrustList(site.security_dir).trusted.remove(pair.certificate)
        with pytest.raises(uaerrors.BadCertificateUntrusted):
            await hmi.call("Start", "")


async def test_a_trusted_certificate_that_has_run_out(site):
    pair = new_key_pair(days=0)
    save_key_pair(pair, site.folder / "old")
    assert (
        "NOT VALID NOW" in bumpless("trust", site.path, site.folder / "old/certificate.der").stdout
    )
    with pytest.raises(uaerrors.BadCertificateTimeInvalid):
        await new_client(site, "erin", pair=pair).connect()


@pytest.mark.parametrize("named", [None, HMI.certificate], ids=["none", "a-trusted-one"])
async def test_the_channels_certificate_counts_and_not_the_one_that_a_client_names(site, named):
    async with channel(new_client(site, "erin", pair=STRANGER)) as client:
        request = ua.CreateSessionParameters(ClientNonce=bytes(32))
        request.ClientCertificate = named and new_client(site).security_policy.host_certificate
        with pytest.raises(uaerrors.BadCertificateUntrusted):
            await client.uaclient.create_session(request)


async def test_an_unencrypted_channel_gets_no_session(site):
    client = new_client(site, pair=None)
    client.set_user("erin")
    client.set_password(password_of("erin"))
    with pytest.raises(uaerrors.BadSecurityModeRejected):
        await client.connect()


async def test_a_channel_that_only_signs(site):
    client = new_client(site, "erin")
    theirs, sign = client.security_policy.peer_certificate, ua.MessageSecurityMode.Sign
    client.security_policy = SecurityPolicyBasic256Sha256(theirs, HMI.certificate, HMI.key, sign)
    client.uaclient.set_security(client.security_policy)
    client.uaclient._timeout = 3
    await client.connect_socket()
    await client.send_hello()  # The server is there, so only the channel can be at fault.
    with pytest.raises((TimeoutError, ConnectionError, ua.UaError)):
        await client.open_secure_channel()
    client.disconnect_socket()


async def subscription_of(hmi):
    return (await hmi.client.create_subscription(50, hmi)).subscription_id


async def transfer(hmi, number):
    request = ua.TransferSubscriptionsParameters([number])
    (result,) = await hmi.client.uaclient.transfer_subscriptions(request)
    return result.StatusCode.name


async def test_another_user_cannot_cancel_pause_or_take_a_subscription(site):
    async with panel(site, "erin") as engineer, panel(site, "vera") as viewer:
        number, theirs = await subscription_of(engineer), viewer.client.uaclient
        pause = ua.SetPublishingModeParameters(False, [number])
        request = ua.DeleteSubscriptionsRequest(
            Parameters=ua.DeleteSubscriptionsParameters([number])
        )
        answer = await theirs.protocol.send_request(request)
        (cancelled,) = struct_from_binary(ua.DeleteSubscriptionsResponse, answer).Results
        (paused,) = await theirs.set_publishing_mode(pause)
        answers = {cancelled.name, paused.name, await transfer(viewer, number)}
        assert answers == {"BadSubscriptionIdInvalid"}
        assert (await engineer.client.uaclient.set_publishing_mode(pause))[0].is_good()


async def test_a_client_can_take_its_subscription_into_a_new_session(site):
    async with panel(site, "erin") as before, panel(site, "erin") as after:
        assert await transfer(after, await subscription_of(before)) == "Good"


@pytest.mark.parametrize("user", [None, "vera"])
async def test_another_channel_cannot_take_over_an_engineers_session(site, user):
    async with panel(site, "erin") as engineer, channel(new_client(site, user)) as other:
        other.uaclient.protocol.authentication_token = (
            engineer.client.uaclient.protocol.authentication_token
        )
        other._policy_ids = engineer.client._policy_ids
        other._server_nonce = engineer.client._server_nonce
        with pytest.raises((uaerrors.BadSessionIdInvalid, uaerrors.BadIdentityTokenRejected)):
            await other.activate_session(user, user and password_of(user))
        call = ua.CallMethodRequest(
            loop_node("TIC101"), loop_node("TIC101", "Start"), [ua.Variant("")]
        )
        with pytest.raises(uaerrors.BadSessionNotActivated):
            await other.uaclient.protocol.send_request(
                ua.CallRequest(Parameters=ua.CallParameters([call]))
            )
        assert await engineer.read("State") == "Idle"


async def test_no_one_registers_a_server_or_changes_the_address_space(site):
    async with channel(new_client(site, pair=None)) as client:
        with pytest.raises(uaerrors.BadSecurityModeRejected):
            await client.uaclient.register_server(ua.RegisteredServer())
    async with panel(site, "erin") as hmi:
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await hmi.node().add_variable(2, "Mine", 1.0)
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await hmi.client.delete_nodes([hmi.node("State")])


@pytest.mark.parametrize(
    ("user", "command", "code"),
    [("vera", "Start", 1), ("vera", "Abort", 2), ("otto", "Apply", 3), ("otto", "Rollback", 5)],
)
async def test_a_missing_right_by_method_and_by_both_variables(site, user, command, code):
    async with panel(site, user) as hmi:
        for attempt in (
            lambda: hmi.call(command, *[""] * (command == "Start")),
            lambda: hmi.node("Command").write_value(command),
            lambda: hmi.node("CommandCode").write_value(code, ua.VariantType.Int32),
        ):
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await attempt()
        assert re.match(f"{command} refused.*Log in as an", await hmi.read("CommandResult"))
        may_call = await hmi.node(command).read_attribute(ua.AttributeIds.UserExecutable)
        assert may_call.Value.Value is False


async def test_a_role_that_is_lowered_or_removed_counts_at_once(site):
    users, password = Users(site.security_dir), password_of("tom")
    users.save("tom", tom := User.with_password(Role.ENGINEER, password))
    async with panel(site, "tom") as hmi:
        with pytest.raises(uaerrors.BadInvalidState):
            await hmi.call("Apply")
        users.save("tom", tom.model_copy(update={"role": Role.OPERATOR}))
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await hmi.call("Apply")
        users.remove("tom")
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await hmi.read("State")


async def all_below(node):
    below = [await all_below(child) for child in await node.get_children()]
    return [node, *(each for nodes in below for each in nodes)]


async def test_a_write_to_any_other_node(site):
    async with panel(site, "erin") as hmi:
        nodes = await all_below(hmi.client.nodes.objects)
        others = [
            n.nodeid for n in nodes if not str(n.nodeid.Identifier).endswith(("Command", "Code"))
        ]
        values = await hmi.client.uaclient.read_attributes(others, ua.AttributeIds.Value)
        statuses = await hmi.client.uaclient.write_attributes(others, values, ua.AttributeIds.Value)
        assert len(others) > 100 and {status.name for status in statuses} == {"BadNotWritable"}
        with pytest.raises(uaerrors.BadNotWritable):
            await hmi.node("Command").set_writable(False)


@pytest.mark.parametrize(
    ("method", "args", "status", "of_the_argument"),
    [
        ("Start", [5], "BadInvalidArgument", "BadTypeMismatch"),
        ("Start", [["auto"]], "BadInvalidArgument", "BadTypeMismatch"),
        ("Start", [b"auto"], "BadInvalidArgument", "BadTypeMismatch"),
        ("Start", [None], "BadInvalidArgument", "BadTypeMismatch"),
        ("Start", ["magic"], "BadInvalidArgument", "BadOutOfRange"),
        ("Start", [], "BadArgumentsMissing", None),
        ("Start", ["auto", "pi"], "BadTooManyArguments", None),
        ("Abort", [""], "BadTooManyArguments", None),
        *(
            (method, [], "BadInvalidState", None)
            for method in ("Abort", "Apply", "Discard", "Rollback")
        ),
        ("State", [], "BadMethodInvalid", None),
    ],
)
async def test_a_wrong_argument_or_state(site, method, args, status, of_the_argument):
    call = ua.CallMethodRequest(loop_node("TIC101"), loop_node("TIC101", method))
    call.InputArguments = [ua.Variant(each) for each in args]
    async with panel(site, "erin") as hmi:
        (result,) = await hmi.client.uaclient.call([call])
    assert result.StatusCode.name == status
    assert next((each.name for each in result.InputArgumentResults), None) == of_the_argument


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("Command", 1, uaerrors.BadTypeMismatch),
        ("Command", "Begin", uaerrors.BadOutOfRange),
        ("Command", "Start magic", uaerrors.BadOutOfRange),
        ("Command", "abort", uaerrors.BadInvalidState),
        ("CommandCode", "1", uaerrors.BadTypeMismatch),
        ("CommandCode", True, uaerrors.BadTypeMismatch),
        ("CommandCode", 6, uaerrors.BadOutOfRange),
    ],
)
async def test_a_wrong_value_in_a_command_variable(site, name, value, error):
    async with panel(site, "erin") as hmi:
        with pytest.raises(error):
            await hmi.node(name).write_value(value)
        assert not await hmi.read(name)


async def test_rubbish_on_either_port_harms_no_one(site):
    for port in (int(site.endpoint.rpartition(":")[2]), site.http_port):
        _, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"HELF\xff\xff\xff\x7f" + bytes(300_000))
        writer.close()
    async with panel(site, "vera") as hmi:
        assert await hmi.read("Online")
    assert page(site, "/health").status == 200 and page(site, "/").status == 404


async def test_the_docs_list_every_node_and_each_has_a_description(site):
    async with panel(site, "vera") as hmi:
        ours = [
            hmi.client.get_node(f"ns=2;s={name}") for name in ("Loops", "Service", "LoopEventType")
        ]
        nodes = [node for top in ours for node in await all_below(top)]
        (argument,) = await hmi.read("Start.InputArguments")
        nodes = [node for node in nodes if not node.nodeid.Identifier.endswith(".InputArguments")]
        assert all([(await node.read_description()).Text for node in nodes])
    assert (argument.Name, argument.DataType) == ("method", ua.NodeId(ua.ObjectIds.String))
    assert "relay" in argument.Description.Text
    names = {
        re.sub(r"^(Loops\.TIC101|LoopEventType)\.", "", node.nodeid.Identifier) for node in nodes
    }
    listed = re.findall(
        r"`([\w.]+)[`(]", (ROOT / "docs" / "reference" / "service.md").read_text(encoding="utf-8")
    )
    assert names - set(listed) == {"Loops.TIC101"}


def test_a_second_service_on_the_same_folder(site):
    second = bumpless("serve", site.path)
    assert second.returncode == 2 and "already running" in second.stderr
