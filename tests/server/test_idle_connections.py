"""Idle and slow connections take a bounded number of files and threads, and keep nobody out."""

import asyncio
import select
import socket
import time
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import psutil
import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.ua.ua_binary import (
    header_from_binary,
    struct_from_binary,
    struct_to_binary,
    uatcp_to_binary,
)

from tests.cli.processes import posix_only
from tests.server.stand import page, panel, serving, site_to_serve

pytestmark = [pytest.mark.slow, posix_only]

# As docs/reference/service.md states them.
HTTP_CONNECTIONS, HTTP_CONNECTION_S, OPCUA_CONNECTIONS = 32, 5, 100
SPARE = 4


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    with site_to_serve(folder, "modbus", insecure=True) as site, serving(site) as service:
        site.process = psutil.Process(service.pid)
        yield site


def connect(stack, port):
    return stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=20))


def is_closed(connection, wait_s=0.0):
    return bool(select.select([connection], [], [], wait_s)[0])


def test_slow_http_clients_are_limited_and_health_answers(site):
    files, threads = site.process.num_fds(), site.process.num_threads()
    with ExitStack() as stack:
        for _ in range(4 * HTTP_CONNECTIONS):
            connect(stack, site.http_port).sendall(b"GET /hea")
            time.sleep(0.005)
        assert page(site, "/health").status == 200
        assert site.process.num_fds() <= files + HTTP_CONNECTIONS + SPARE
        assert site.process.num_threads() <= threads + HTTP_CONNECTIONS + SPARE


def test_a_request_that_trickles_in_is_cut_off(site):
    with ExitStack() as stack:
        connection, began_s = connect(stack, site.http_port), time.monotonic()
        while not is_closed(connection, wait_s=0.5):
            assert time.monotonic() - began_s < 2 * HTTP_CONNECTION_S
            with suppress(ConnectionError):
                connection.sendall(b"G")


async def test_idle_opc_ua_connections_keep_no_hmi_out_and_push_none_out(site):
    files = site.process.num_fds()
    async with panel(site) as earlier:
        with ExitStack() as stack:
            for _ in range(2 * OPCUA_CONNECTIONS):
                connect(stack, urlsplit(site.endpoint).port)
                await asyncio.sleep(0.002)
            async with panel(site) as later:
                assert await later.read("State") == await earlier.read("State") == "Idle"
            assert site.process.num_fds() <= files + OPCUA_CONNECTIONS + SPARE


def test_an_opc_ua_client_that_reads_no_answers_is_sent_no_more(site):
    hello = uatcp_to_binary(ua.MessageType.Hello, ua.Hello(EndpointUrl=site.endpoint))
    channel = SecureConnection(SecurityPolicyNone(), TransportLimits())

    def request(message, kind=ua.MessageType.SecureMessage):
        return channel.message_to_binary(struct_to_binary(message), kind, request_id=1)

    with ExitStack() as stack:
        connection = connect(stack, urlsplit(site.endpoint).port)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        connection.sendall(hello)
        connection.recv(65536)
        opening = ua.OpenSecureChannelRequest()
        opening.Parameters.SecurityMode = ua.MessageSecurityMode.None_
        connection.sendall(request(opening, ua.MessageType.SecureOpen))
        answer = Buffer(connection.recv(65536))
        body = channel.receive_from_header_and_body(header_from_binary(answer), answer).body()
        opened = struct_from_binary(ua.OpenSecureChannelResponse, body).Parameters
        channel.set_channel(opened, ua.SecurityTokenRequestType.Issue, b"")
        question = ua.GetEndpointsRequest()
        question.Parameters.EndpointUrl = f"opc.tcp://{'x' * 30_000}"  # It is sent back.

        def ask_for_60_megabytes():
            for _ in range(2000):
                connection.sendall(request(question))
                time.sleep(0.002)

        connection.settimeout(2)
        with pytest.raises(TimeoutError):
            ask_for_60_megabytes()
        assert page(site, "/health").status == 200
