"""Units of time, as headers and people spell them."""

import re
import unicodedata

MINUTE_S, HOUR_S, DAY_S = 60.0, 3600.0, 86_400.0

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsecond microseconds мкс",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden milisegundos "
    "millitm мс 毫秒",
    1.0: "s sec secs second seconds sek sekunde sekunden seg segundos secondes secondi "
    "\N{CYRILLIC SMALL LETTER ES} сек 秒",
    MINUTE_S: "min mins minute minutes minuten minutos minuti мин 分 分钟",
    HOUR_S: "h hr hrs hour hours std stunden horas heures ore ч 小时",
    DAY_S: "d day days tage dias jours 天",
}
_UNITS_S = {word: size_s for size_s, words in _SPELLINGS.items() for word in words.split()}


def unit_s(text: str) -> float | None:
    return _UNITS_S.get(unicodedata.normalize("NFKC", text).lower().strip(" ()[]{}<>./"))


def unit_in_header_s(header: str) -> float | None:
    """From "Time (min)", "t/ms", "time_s", "ElapsedMs" and their like."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?i:(?<=time)(?=ms|sec|min))", " ", header)
    words = re.findall(r"[^\W\d_]+", spaced)
    # A single letter further forward is part of a tag, as in "H-101 Time".
    words = [word for word in words[:-1] if len(word) > 1] + words[-1:]
    units_s = {size_s for word in words if (size_s := unit_s(word))}
    if len(units_s) != 1:
        return None
    multiple = re.search(r"[(\[]\s*[x*]?\s*(\d+(?:\.\d+)?)\s*[^\W\d_]+\s*[)\]]", header)
    return units_s.pop() * ((float(multiple[1]) or 1.0) if multiple else 1.0)
