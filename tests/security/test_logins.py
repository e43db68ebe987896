"""Tests the wait after a failed login."""

import asyncio

import pytest

from agent.security.logins import Logins
from agent.security.users import Role, User, Users
from hil_sim.virtual_time import run_on_virtual_time

RIGHT = "correct horse"


@pytest.fixture
def logins(tmp_path):
    users = Users(tmp_path)
    for name in ("ann", "bob"):
        users.save(name, User.with_password(Role.OPERATOR, RIGHT))
    return Logins(users)


async def timed(attempt):
    clock = asyncio.get_running_loop().time
    began_s = clock()
    return bool(await attempt), round(clock() - began_s, 3)


def test_the_delay_doubles_and_ends_with_the_right_password(logins):
    async def scenario():
        passwords = [*["wrong"] * 8, RIGHT, RIGHT]
        return [await timed(logins.check("hmi", "ann", password)) for password in passwords]

    failures = [(False, delay_s) for delay_s in (0, 0.5, 1, 2, 4, 8, 16, 30)]
    assert run_on_virtual_time(scenario()) == [*failures, (True, 30), (True, 0)]


def test_guessing_side_by_side_is_no_faster_and_holds_no_one_else_up(logins):
    async def scenario():
        guesses = asyncio.gather(*(timed(logins.check("hmi", "ann", "wrong")) for _ in range(6)))
        await asyncio.sleep(5)
        assert await timed(logins.check("hmi", "bob", RIGHT)) == (True, 0)
        assert await timed(logins.check("other", "ann", RIGHT)) == (True, 0)
        return max(await guesses)

    assert run_on_virtual_time(scenario()) == (False, 15.5)
