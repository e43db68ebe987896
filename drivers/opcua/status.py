"""Tells from an OPC UA status code whether a write is done, refused, or of unknown outcome.

Only the codes listed here are sure (OPC UA Part 4, the Write service). A gateway gives many others
when it has queued the value or lost its device, and the value may then arrive at any time.
"""

from asyncua import ua

from drivers.base import LinkError, WritePendingError, WriteRefusedError

# The lower half of a status code holds flags, which do not change its meaning.
_WITHOUT_INFO_BITS = 0xFFFF0000
_DONE = frozenset({"Good", "GoodClamped"})
_REFUSED = frozenset(
    {
        "BadAttributeIdInvalid",
        "BadDataEncodingInvalid",
        "BadDataEncodingUnsupported",
        "BadIndexRangeDataMismatch",
        "BadIndexRangeInvalid",
        "BadIndexRangeNoData",
        "BadLocaleNotSupported",
        "BadLocked",
        "BadNodeIdInvalid",
        "BadNodeIdUnknown",
        "BadNotImplemented",
        "BadNotSupported",
        "BadNotWritable",
        "BadOutOfRange",
        "BadRequiresLock",
        "BadSecurityModeInsufficient",
        "BadTypeMismatch",
        "BadUserAccessDenied",
        "BadWriteNotSupported",
    }
)


def status_code(name: str) -> int:
    return int(getattr(ua.StatusCodes, name))


def status_name(code: int) -> str:
    """Returns the code's name, whatever flags are set beside it."""
    return ua.StatusCode(ua.UInt32(code & _WITHOUT_INFO_BITS)).name


def check_write_status(code: int, endpoint: str) -> None:
    """Returns only if the write is surely done."""
    name = status_name(code)
    # asyncua calls a good code that it does not know "Good", which is no sure success.
    if name in _DONE and status_code(name) == code & _WITHOUT_INFO_BITS:
        return
    if name in _REFUSED:
        raise WriteRefusedError(name)
    is_good = ua.StatusCode(ua.UInt32(code)).is_good()
    raise (WritePendingError if is_good else LinkError)(f"{endpoint} answered {name}")
