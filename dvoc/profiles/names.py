"""What a column's name says about time."""

import re

from dvoc.profiles.notation import UNIT_NAMES

_TIME = re.compile(
    r"(?:date ?)?time(?: ?stamp)?|date|elapsed|epoch|unix(?:time)?|ts|"
    r"zeit(?:stempel|punkt)?|datum|temps|tiempo|tempo|tijd|tid"
)
_YEAR_AND_MONTH = {
    name: part
    for part, names in (
        ("year", "year yr yyyy jahr année annee año anno jaar"),
        ("month", "month mo mon monat mois mes mese maand"),
    )
    for name in names.split()
}
_ABBREVIATIONS = {"ns", "us", "ms", "s", "min", "h", "d"}
_QUALIFIERS = re.compile(
    r"end(?:ing)?|begin(?:ning)?|start(?:ing)?|delivery|trading|opr|local|utc|gmt|[lcemp][sdp]t|"
    r"ces?t|index|number|num|no|nr|the|\d+"
)
_COUNTER = re.compile(
    r"|unnamed \d+|(?:row |record )?(?:index|idx|id|no|nr|num|number)|row|record|step|slot|"
    r"(?:\w+ )?(?:period|interval)|(?:half|quarter) ?hours?|.*\b(?!1 )\d+ min\w*|week|month|year"
)
_POWER = re.compile(r"[km]?(?:wh?|va|var)|power|energy|load")


def words_of(name: str) -> list[str]:
    """Of `HourEnding` as of `hour_ending`. A lone small letter, as in kWh, begins no new word."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def unit_of(name: str) -> str | None:
    """The unit of time that a name ends or begins with: `time_h`, `Hours since midnight`."""
    words = words_of(name)
    if not words:
        return None
    first, last = words[0], words[-1]
    if first in UNIT_NAMES and words[1:2] in (["since"], ["from"], ["after"], ["of"]):
        return UNIT_NAMES[first]
    if last in UNIT_NAMES and words[-2:-1] not in (["of"], ["per"]):
        return UNIT_NAMES[last]
    if words[-2:-1] == ["of"] and len(words) > 2 and words[-3] in UNIT_NAMES:
        return UNIT_NAMES[words[-3]]
    for within_brackets in re.findall(r"[\[(](\w+)[\])]", name.lower()):
        if within_brackets in UNIT_NAMES:
            return UNIT_NAMES[within_brackets]
    part = part_of(name)
    return None if part in _YEAR_AND_MONTH.values() else part


def part_of(name: str) -> str | None:
    """The part of a date or time that is all the name says: "year", "month", or a unit."""
    words = [word for word in words_of(name) if not _QUALIFIERS.fullmatch(word)]
    if words[1:] in (["of", "day"], ["of", "month"]) or words == ["day", "of", "year"]:
        del words[1:]
    parts = {_YEAR_AND_MONTH.get(word) or UNIT_NAMES.get(word) for word in words}
    return parts.pop() if len(parts) == 1 else None


def is_abbreviation(name: str) -> bool:
    """`min` may be a minimum, and `S` an apparent power."""
    return name.lower().strip("[]() ") in _ABBREVIATIONS


def begins_with_time(name: str) -> bool:
    """As `Time (UTC)`, `t_ms` and `Hour Ending` do, and `T_amb` does not."""
    first, *rest = words_of(name) or [""]
    if first == "t":
        return not rest or unit_of(name) is not None
    is_unit = unit_of(name) is not None and (first in UNIT_NAMES or part_of(name) is not None)
    return bool(_TIME.fullmatch(first)) or (is_unit and not is_abbreviation(name))


def has_word_for_time(name: str) -> bool:
    return any(map(_TIME.fullmatch, words_of(name))) or bool(re.match(r"t(?![a-zA-Z_])", name))


def mentions_time(name: str) -> bool:
    return has_word_for_time(name) or begins_with_time(name) or unit_of(name) is not None


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(" ".join(words_of(name))))


def is_power(name: str) -> bool:
    return any(map(_POWER.fullmatch, words_of(name)))


def date_order_in(name: str) -> str | None:
    """As in `Date (MM/DD/YYYY)`."""
    if pattern := re.search(r"([dmy])\1+[-/.]([dmy])\2+[-/.]([dmy])\3+", name.lower()):
        return "".join(pattern.groups())
    return None


def time_zone_in(name: str) -> str | None:
    zones = {"CET/CEST": "Europe/Berlin", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}
    for abbreviations, zone in zones.items():
        if abbreviations in name:
            return zone
    return "UTC" if re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]|\s*[-+−])", name) else None
