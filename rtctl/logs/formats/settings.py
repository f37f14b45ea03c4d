"""The time in a file's settings: `Ts = 0.01`, `Sample Rate,250,Hz`, or an oscilloscope's start and increment."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

PERIOD_NAMES = (
    r"ts|dt|t_?sample|sampl(?:e|ing)[ _]?(?:time|period|interval)|delta[ _]?t|time[ _]?step|increment|[tx]_?inc"
)
RATE_NAMES = r"fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)"
_START_NAMES = r"start|t0"
_UNITS_PER_SECOND = {
    "s|secs?|seconds?|seg|sek": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e3,
    "[uµμ]s|[uµμ]secs?|micros|microseconds?": 1e6,
    "ns|nanoseconds?": 1e9,
    "mins?|minutes?": 1 / 60,
    "h|hrs?|hours?": 1 / 3600,
}
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class Stated(NamedTuple):
    seconds: float
    text: str


def units_per_second(unit: str) -> float | None:
    matches = (count for names, count in _UNITS_PER_SECOND.items() if re.fullmatch(f"(in )?({names})", unit, re.I))
    return next(matches, None)


def stated_period(settings: Sequence[str]) -> Stated | None:
    """The last that is given. A period goes before a rate."""
    periods = _times(settings, PERIOD_NAMES)
    for value, unit, text in [] if periods else _values(settings, RATE_NAMES):
        if value > 0 and (found := re.fullmatch(r"([kKMG]?)(?i:hz|sps|(?:s|sa|samples?)/s(?:ec)?|)", unit)):
            periods.append(Stated(1 / (value * _PREFIXES[found[1]]), text))
    return next((period for period in reversed(periods) if 0 < period.seconds < math.inf), None)


def stated_start(settings: Sequence[str]) -> Stated | None:
    return next((start for start in _times(settings, _START_NAMES) if math.isfinite(start.seconds)), None)


def _times(settings: Sequence[str], names: str) -> list[Stated]:
    found = [(value, units_per_second(unit or "s"), text) for value, unit, text in _values(settings, names)]
    return [Stated(value / count, text) for value, count, text in found if count]


def _values(settings: Sequence[str], names: str) -> list[tuple[float, str, str]]:
    """The number, unit and text of each setting with one of these names."""
    pattern = re.compile(
        rf"""(?:^|[,;\t#%"/.])[ ]?(?P<text>(?:{names})[ ]?(?:[\[(](?P<before>[^\])]{{1,12}})[\])])?
        (?:[\s"=:;]{{1,20}}(?P<decimal>[-+]?\d++,\d++(?:e[-+]?\d++)?)|[\s"=:;,]{{1,20}}(?:CH\d:)?(?P<number>[-+]?\d*+\.?\d*+(?<=[\d.])(?:e[-+]?\d++)?))
        (?![-:/.\d])(?:[ \t,;]?(?P<after>[^\W\d][\w/]{{0,12}}+)(?![ ]?[=:])|(?P<other>[ ]?[%°]))?)""",
        re.VERBOSE | re.IGNORECASE,
    )
    return [
        (float(number.replace(",", ".")), found["before"] or found["after"] or found["other"] or "", found["text"])
        for setting in settings
        for found in pattern.finditer(setting[:500])
        if re.search(r"\d", number := found["decimal"] or found["number"])
    ]
