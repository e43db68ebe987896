"""From bytes to lines of text."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import repeat

from charset_normalizer import from_bytes

from agent.site.toml_file import wide_encoding
from agent.trends.columns.names import count_known_words
from agent.trends.problems import Notes, Unreadable

_HEAD_BYTES = 65_536
_CHUNK_BYTES = 1 << 20
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5", "cp850")
_CONTROL_CODES = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def lines_of(data: bytes, encoding: str | None, notes: Notes) -> Iterator[str]:
    encoding = encoding or wide_encoding(data)
    if encoding is None:
        data = data.rstrip(b"\x00\x1a")  # A logger's unused space, and the end mark of DOS.
        _refuse_what_is_no_text(data[:_HEAD_BYTES].decode("latin-1"))
        encoding = "utf-8" if _is_utf8(data) else _code_page(data, notes)
    try:
        head = codecs.getincrementaldecoder(encoding)("replace").decode(data[:_HEAD_BYTES])
    except UnicodeError as error:
        raise Unreadable(f"is not in {encoding} ({error}). Check --encoding.") from error
    _refuse_what_is_no_text(head)
    # CR CR LF would otherwise count as two lines.
    newline = "\n" if head.count("\r\r\n") == head.count("\n") > 0 else ""
    text = io.TextIOWrapper(io.BytesIO(data), encoding, "replace", newline)
    # Files that were joined have a byte-order mark at each seam.
    return map(str.lstrip, text, repeat("\ufeff"))


def _refuse_what_is_no_text(head: str) -> None:
    if len(_CONTROL_CODES.findall(head)) > max(len(head) / 50, 2):
        raise Unreadable(
            "is a binary file. Export the trend as CSV or xlsx; if it is text, give --encoding."
        )
    if re.match(r"""[\s\ufeff]*(<\?xml|<!doctype|<html|<table|\[?\s*\{\s*")""", head, re.I):
        raise Unreadable("holds XML, HTML or JSON. Export the trend as CSV or xlsx.")


def _is_utf8(data: bytes) -> bool:
    if data.startswith(codecs.BOM_UTF8) or data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.decode(data[start : start + _CHUNK_BYTES])
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, notes: Notes) -> str:
    """Only words depend on it: digits and separators are the same in all of them."""
    words = b"\n".join(line for line in data[:_HEAD_BYTES].splitlines() if not line.isascii())
    words = words[:4096]
    known = {page: count_known_words(words.decode(page, "replace")) for page in _CODE_PAGES}
    likely = [page for page, count in known.items() if count == max(known.values())]
    page = likely[0]
    # A lone degree sign or umlaut is too little for statistics.
    if len(likely) > 1 and re.search(rb"[\x80-\xff]{4}", words):
        best = from_bytes(words, cp_isolation=likely).best()
        page = best.encoding if best else page
    notes.append(f"The file is not UTF-8, and was read as {page}; --encoding names another.")
    return page
