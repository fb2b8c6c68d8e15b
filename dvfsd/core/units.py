"""Quantities with units, and CPU lists. Each parser raises ValueError with the cause and the remedy."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby

_MOST_CPUS = 65_536
_QUANTITY = re.compile(r"([-+]?[\d.,]*\d[.,]?(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE | re.DOTALL)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def split_unit(text: str) -> tuple[str, str] | None:
    """The digits and the lower-case unit of a text such as "2,4 GHz", or None if it is not like that."""
    text = re.sub(r"(?<=\d)[\s'’_](?=\d{3}(?!\d))", "", text.replace("\u200b", "").strip().replace("−", "-"))
    match = _QUANTITY.fullmatch(text)
    return (match[1], "".join(match[2].split()).lower().replace("μ", "µ")) if match else None


@dataclass(frozen=True)
class Quantity:
    """A kind of value. `units` gives each lower-case spelling's size in the base unit."""

    noun: str
    example: str
    units: Mapping[str, float]
    least: float
    most: float
    shown_in: tuple[str, ...]  # from the largest down
    base_unit: str

    def __call__(self, value: object) -> float:
        remedy = f"write it like {self.example}"
        parts = split_unit(str(value)) if isinstance(value, str | int | float) else None
        if not parts:
            raise ValueError(f"{value!r} is not {self.noun}; {remedy}")
        digits, unit = parts
        if unit not in self.units:
            raise ValueError(f"{value!r} has {f'the unknown unit {unit!r}' if unit else 'no unit'}; {remedy}")
        if "," in digits and THOUSANDS.fullmatch(digits):
            raise ValueError(
                f"the comma in {value!r} could mark decimals or thousands; leave it out or use a point"
            )
        try:
            number = float(digits.replace(",", ".")) * self.units[unit]
        except ValueError:
            raise ValueError(f"{value!r} is not {self.noun}; {remedy}") from None
        if not self.least <= number <= self.most:
            raise ValueError(
                f"{value!r} is not between {self.show(self.least)} and {self.show(self.most)}; {remedy}"
            )
        return number

    def show(self, number: float) -> str:
        unit = next((u for u in self.shown_in if abs(number) >= self.units[u.lower()]), self.shown_in[-1])
        space = "" if unit[:1] in ("", "/") else " "
        return f"{figure(number / self.units[unit.lower()])}{space}{unit}"


def figure(number: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    return f"{number:.0f}" if 1000 <= abs(number) + 0.5 < 1e15 else f"{number:z.3g}"


def percent(ratio: float) -> str:
    """Two significant digits below 10, and whole numbers above."""
    rounded = float(f"{100 * ratio:.2g}") if abs(ratio) < 0.1 else round(100 * ratio)
    return f"{rounded:z.4f}".rstrip("0").rstrip(".") + " %"


_SECONDS = {
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "sec": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_PER_SECOND = {"": 1.0, "/s": 1.0, "/min": 1 / 60, "/h": 1 / 3600}
_KHZ = {"hz": 1e-3, "khz": 1.0, "mhz": 1e3, "ghz": 1e6}
_JOULES = {"nj": 1e-9, "uj": 1e-6, "mj": 1e-3, "j": 1.0, "kj": 1e3, "kwh": 3.6e6}
_BYTES = {"kib": 2.0**10, "mib": 2.0**20, "gib": 2.0**30, "kb": 1e3, "mb": 1e6, "gb": 1e9}

DURATION_S = Quantity("a time", '"50ms"', _SECONDS, 1e-6, 366 * 86400, ("h", "min", "s", "ms", "us"), "seconds")
FREQUENCY_KHZ = Quantity("a frequency", '"2.4GHz"', _KHZ, 1e4, 2e7, ("GHz", "MHz"), "kilohertz")
WATTS = Quantity("a power", '"150W"', {"mw": 1e-3, "w": 1.0, "kw": 1e3}, 1e-3, 1e5, ("W", "mW"), "watts")
JOULES = Quantity("an energy", '"5J"', _JOULES, 0.0, 1e15, ("kWh", "kJ", "J", "mJ", "uJ", "nJ"), "joules")
PERCENT = Quantity("a percentage", '"5%"', {"%": 0.01}, 0.0, 10.0, ("%",), "ratio")
FRACTION = Quantity("a fraction", '0.6 or "60%"', {"": 1.0, "%": 0.01}, 0.0, 1.0, ("",), "ratio")
RATE_PER_S = Quantity("a rate", '30 or "1800/min"', _PER_SECOND, 1e-3, 1e15, ("/s",), "per_second")
CELSIUS = Quantity("a temperature", '"85C"', {"c": 1.0, "°c": 1.0, "℃": 1.0}, 20, 125, ("°C",), "celsius")
SIZE_BYTES = Quantity("a size", '"64MiB"', _BYTES, 2.0**16, 2.0**30, ("GiB", "MiB", "KiB"), "bytes")
NUMBER = Quantity("a number", "4", {"": 1.0}, 0.0, math.ldexp(1, 53), ("",), "")


def show_in_base_unit(number: float, base_unit: str) -> str:
    if base_unit == "hertz":
        return FREQUENCY_KHZ.show(number / 1e3)
    kind = next((kind for kind in (DURATION_S, WATTS, PERCENT, RATE_PER_S) if kind.base_unit == base_unit), NUMBER)
    return kind.show(number)


def parse_cpus(value: object) -> frozenset[int]:
    """CPU numbers from "0-3,8", from the kernel's "0 1 2", or from a list of either."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    cpus: set[int] = set()
    for part in filter(None, re.split(r"[\s,;]+", re.sub(r"\s*[-–]\s*", "-", text))):
        match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < _MOST_CPUS:
            raise ValueError(f'{part!r} is not a CPU number or a rising range; write it like "0-3,8"')
        cpus.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return frozenset(cpus)


def show_cpus(cpus: Iterable[int]) -> str:
    runs = [[cpu for _, cpu in run] for _, run in groupby(enumerate(sorted(cpus)), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def parse_address(value: object) -> tuple[str, int] | None:
    """A host and a port, or None for "off". The host * is every address, of IPv4 and IPv6."""
    text = str(value).strip()
    if text.lower() in ("off", "false"):
        return None
    match = re.fullmatch(r"(?:\[([\w:.%]+)\]|([\w.-]+|\*)):([0-9]{1,5})", text, re.ASCII)
    if not match or int(match[3]) > 65535:
        raise ValueError(f'{value!r} is not an address; write it like "127.0.0.1:9787", "[::]:9787" or "off"')
    return match[1] or match[2], int(match[3])
