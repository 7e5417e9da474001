"""Values that fill a type, so that a conversion which cannot hold them all shows it."""

import re

_UNLIMITED = 20_000  # characters or bits, for a type that sets no length
_MOMENTS = ["2024-01-15 10:20:30.123456+05:30", "1899-12-31 23:59:59.999999-08"]
# Both are 01:30 in `ZONE`, whose clocks go back that night.
_SAME_LOCAL_TIME = ["2024-11-03 05:30+00", "2024-11-03 06:30+00"]
ZONE = "EST5EDT,M3.2.0,M11.1.0"
_BY_TYPE = {
    "smallint": ["32767", "-32768", "1"],
    "integer": ["2147483647", "-2147483648", "1"],
    "bigint": ["9223372036854775807", "-9223372036854775807", "1"],
    "real": ["1.2345678", "-3.4028235e38", "1e-30", "1"],
    "double precision": ["1.2345678901234567", "-1.7e308", "1e-300", "1"],
    "money": ["92233720368547758", "-0.01", "1"],
    "boolean": ["true", "false"],
    "date": ["2024-02-29", "1899-12-31", "9999-12-31"],
    "timestamp.*": [*_MOMENTS, *_SAME_LOCAL_TIME],
    "time.*": ["10:20:30.123456+05:30", "23:59:58.999999-08"],
    "interval.*": ["1 year 2 months 3 days 04:05:06.123456", "-100 hours", "1 second"],
    "uuid": ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"],
    "jsonb?": ['{"a": [1.50, null], "ü": "日本"}', '"text"', "12345678901234567890.5", "null", "1"],
    "bytea": [r"\x00ff5c27", r"\x" + "c3" * _UNLIMITED],
    "inet": ["192.0.2.1/24", "2001:db8:1111:2222:3333:4444:5555:6666"],
    "cidr": ["192.0.2.0/24", "2001:db8:1111:2222:3333:4444:5555:6666/128"],
    "macaddr8?": ["08:00:2b:01:02:03"],
    "xml": ['<a b="ü">text</a>'],
    "tsvector": ["fat:2A rat:3"],
}


def of_type(name: str) -> list[str]:
    """As text, for a type as PostgreSQL prints it. An unknown type has none."""
    sizes = [int(digits) for digits in re.findall(r"-?\d+", name)]
    length = sizes[0] if sizes else _UNLIMITED
    if re.fullmatch(r"text|(\w+\.)?citext|bpchar|character( varying)?(\(\d+\))?", name):
        others = ["a ", "007", "1", *_BY_TYPE["uuid"]]
        return [text[:length] for text in ("DEx" * length, "Üß日" * length, *others)]
    if re.fullmatch(r"bit( varying)?(\(\d+\))?", name):
        return ["1" * length, "1".zfill(length), "1" if "varying" in name else "0" * length]
    if re.fullmatch(r"numeric(\(.*\))?", name):
        precision, scale = sizes or (80, 40)
        return [f"{'9' * precision}e{-scale}", f"-{'8' * precision}e{-scale}", f"1e{-scale}", "1"]
    return next((texts for kind, texts in _BY_TYPE.items() if re.fullmatch(kind, name)), [])
