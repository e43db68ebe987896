"""Namespaces by URI, and every numeric type."""

from contextlib import asynccontextmanager

import pytest
from asyncua import Server, ua

from drivers.base import WriteRefusedError
from drivers.opcua.driver import OpcUaDriver

URI = "http://plc.example/a;b"
NODE = "nsu=http://plc.example/a%3Bb;s={}".format
RANGES = {
    "Boolean": (0, 1),
    "SByte": (-128, 127),
    "Byte": (0, 255),
    "Int16": (-32768, 32767),
    "UInt16": (0, 65535),
    "Int32": (-(2**31), 2**31 - 1),
    "UInt32": (0, 2**32 - 1),
    "Int64": (-(2**63), 2**63 - 1),
    "UInt64": (0, 2**64 - 1),
}


@asynccontextmanager
async def served():
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    async with server:
        driver = OpcUaDriver(f"opc.tcp://127.0.0.1:{server.bserver.port}", timeout_s=10)
        yield server, driver
        await driver.close()


async def add(server, index, name, value, **options):
    node = await server.nodes.objects.add_variable(f"ns={index};s={name}", name, value, **options)
    await node.set_writable()
    return node


@pytest.mark.slow
async def test_a_namespace_is_looked_up_anew_in_each_session():
    async with served() as (server, driver):
        absent, state = await driver.read([NODE("gain"), "i=2259"])
        assert "namespace that the server does not have" in absent.fault and state == (0, None)
        assert await driver.are_writable([NODE("gain")]) == [None]
        with pytest.raises(WriteRefusedError, match="namespace"):
            await driver.write(NODE("gain"), 1.0)

        await server.register_namespace(URI)
        await server.register_namespace("urn:other")
        old, new = await add(server, 2, "gain", 2.0), await add(server, 3, "gain", 3.0)
        assert (await driver.read([NODE("gain")]))[0].value == 2.0

        await driver.close()
        uris = await server.get_namespace_array()
        await server.nodes.namespace_array.write_value([*uris[:2], "urn:other", URI])
        await driver.write(NODE("gain"), 7.0)
        assert (await old.read_value(), await new.read_value()) == (2.0, 7.0)


@pytest.mark.slow
async def test_every_numeric_type_keeps_its_type_and_its_range():
    async with served() as (server, driver):
        index = await server.register_namespace(URI)
        for name, (low, high) in RANGES.items():
            kind = ua.VariantType[name]
            node = await add(server, index, name, ua.Variant(name == "Boolean" or 1, kind))
            assert driver.whole_range(NODE(name)) is None
            for value in (low, min(high, 2**53)):
                await driver.write(NODE(name), float(value))
                assert (await node.read_data_value()).Value == ua.Variant(value, kind)
                assert (await driver.read([NODE(name)]))[0].value == value
            assert driver.whole_range(NODE(name)) == (low, high)
            for value in (float(high + 1), 2.0 * low - 1, 0.5):
                with pytest.raises(WriteRefusedError, match="whole numbers"):
                    await driver.write(NODE(name), value)

        duration = await add(server, index, "ti", 1500.0, datatype=ua.NodeId(ua.ObjectIds.Duration))
        await driver.write(NODE("ti"), 2500.5)
        assert await duration.read_value() == 2500.5 and driver.whole_range(NODE("ti")) is None
        assert await driver.are_writable([NODE("ti")]) == [True]
        await duration.set_read_only()
        assert await driver.are_writable([NODE("ti")]) == [False]
