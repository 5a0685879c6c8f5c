"""Units of measurement, as laboratories and case report forms spell them."""

import re

_SCALED = r"[kcdmunpf]?(?:g|l|m|mol|eq|i?u|s|pa|hz|v|gy|bq|osm|kat|j|w|cal|b)"
_NAMED = (
    r"%|percent|[$€£¥]|usd|eur|gbp|chf|°[cf]?|deg[cf]?|degree|mmhg|cmh2o|bpm|cc|lb|oz|in|inch|inche|ft|feet"
    r"|gram|kilogram|milligram|lit(?:er|re)|met(?:er|re)|pound|unit|cell|copie|copy|beat|breath|ppm|ppb|hpf"
    r"|second|minute|hour|day|week|month|year|k|x?10(?:\^|\*|e)?\d+|1\.73m"
)
_KNOWN = re.compile(rf"/?(?:{_SCALED}|{_NAMED})s?\^?[23]?(?:[/*·](?:\d+)?(?:{_SCALED}|{_NAMED})\^?[23]?)*")
_SYNONYMS = {
    spelling: unit
    for unit, spellings in {
        "second": "sec secs seconds",
        "minute": "min mins minutes",
        "hour": "h hr hrs hours",
        "day": "d days",
        "week": "wk wks weeks",
        "month": "mo mos mth mths months",
        "year": "y yr yrs years yo yearsold yearold",
        "kg": "kgs kilogram kilograms",
        "lb": "lbs pound pounds",
        "ug": "mcg",
        "°c": "c",
        "°f": "f",
    }.items()
    for spelling in spellings.split()
}
_PLAIN = str.maketrans(
    "\N{GREEK SMALL LETTER MU}\N{MULTIPLICATION SIGN}²³⁶⁹\N{MASCULINE ORDINAL INDICATOR}", "ux2369°", " "
)


def unit_key(unit: str) -> str:
    """What the spellings of one unit have in common: mg/dL and MG/DL, µg and mcg, day and days."""
    parts = unit.casefold().translate(_PLAIN).rstrip(".").split("/")
    return "/".join(_SYNONYMS.get(part, part) for part in parts)


def is_known_unit(unit: str) -> bool:
    """Whether this is surely a unit, and not the end of a label such as 12B."""
    return bool(_KNOWN.fullmatch(unit_key(unit)))
