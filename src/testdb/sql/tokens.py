"""The tokenizer. It follows PostgreSQL's scan.l, takes linear time and accepts any text."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

# The kinds of token. A word is a keyword or a bare name, and an unclosed token runs to the end.
SPACE, COMMENT, WORD, QUOTED_NAME = "space", "comment", "word", "quoted_name"
STRING, NUMBER, PLACEHOLDER = "string", "number", "placeholder"
OPERATOR, PUNCTUATION, UNCLOSED = "operator", "punctuation", "unclosed"

# All that is not ASCII counts as a letter. Such classes compile far quicker when they are negated.
_LETTER = r"[^\x00-@\[-^`{-\x7f]"  # A-Z a-z _
_IN_TAG = r"[^\x00-/:-@\[-^`{-\x7f]"  # and 0-9
_IN_WORD = r"[^\x00-#%-/:-@\[-^`{-\x7f]"  # and $
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_PLAIN = r"'[^']*(?:''[^']*)*'(?!')"
_ESCAPED = r"'[^'\\]*(?:(?:''|\\.)[^'\\]*)*'(?!')"
_QUOTED_NAME = r'"[^"]*(?:""[^"]*)*"(?!")'
# Two quoted parts with this between them are one string.
_NEW_LINE = r"[ \t\f\v]*(?:--[^\n\r]*)?[\n\r](?:[ \t\n\r\f\v]|--[^\n\r]*[\n\r])*"
# Those of psycopg, of format(), and of SQLAlchemy and psql.
_PLACEHOLDER = (
    rf"(?:%(?:\([\w.]+\)[sbt]|(?:[0-9]+\$)?[sbtIL])|(?<![\w:]):{_LETTER}{_IN_TAG}*)"
    rf"(?!{_IN_WORD}|&?')"
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_BACKSLASH = rb"(?s)''|\\(?:([0-7]{1,3})|x([0-9A-Fa-f]{1,2})|u(\w{4})|U(\w{8})|(.))"
_CONTROLS = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"v": b"\v"}
_LONGEST_NAME = 63


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    standard_strings: bool = True

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def value(self) -> str:
        """The name or the string that the server makes of it. Of other tokens, their text."""
        try:
            if self.kind == STRING:
                return _unquoted(self)
            if self.kind in (WORD, QUOTED_NAME):
                # As bytes, since the server lowers only the letters of ASCII.
                name = self.text.encode().lower().decode() if self.kind == WORD else _unquoted(self)
                return cut_name(name)
        except (ValueError, OverflowError):  # a bad escape, which the server refuses
            pass
        return self.text


def tokenize(
    text: str, start: int = 0, *, standard_strings: bool = True, placeholders: bool = True
) -> Iterator[Token]:
    """Tokens that add up to the text. `standard_strings` is standard_conforming_strings."""
    rules = _rules(standard_strings, placeholders)
    while found := rules.match(text, start):
        kind, end = str(found.lastgroup), found.end()
        if kind == OPERATOR and not found[0].strip("+-*/<>="):
            # `=-1` is `=` and `-1`, since only an operator that SQL lacks may end in a sign.
            last = start + max(len(found[0].rstrip("+-")), 1)
            for sign in range(last, end):
                yield Token(kind, text[start:sign], start, standard_strings)
                start = sign
        elif kind in _LONGER:
            kind, end = _LONGER[kind](found)
        yield Token(kind, text[start:end], start, standard_strings)
        start = end


@functools.cache
def _rules(standard_strings: bool, placeholders: bool) -> re.Pattern[str]:
    def string(part: str) -> str:
        return f"{part}(?:{_NEW_LINE}{part})*"

    usual = string(_PLAIN if standard_strings else _ESCAPED)
    placeholder = _PLACEHOLDER if placeholders else "(?!)"
    rules = {  # the first that fits is taken
        SPACE: r"[ \t\n\r\f\v]+",
        STRING: f"[Nn]?{usual}|[Ee]{string(_ESCAPED)}|[BbXx]{string(_PLAIN)}",
        QUOTED_NAME: _QUOTED_NAME,
        "unicode": f"[Uu]&(?:{string(_PLAIN)}|{_QUOTED_NAME})",
        UNCLOSED: r"""(?:[NnEeBbXx]?'|(?:[Uu]&)?['"]).*""",
        WORD: f"{_LETTER}{_IN_WORD}*",
        NUMBER: r"0[Xx](?:_?[0-9A-Fa-f])+|0[OoBb](?:_?[0-7])+"
        rf"|(?:{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})(?:[Ee][-+]?{_DIGITS})?",
        COMMENT: r"--[^\n\r]*",
        "block": r"/\*",
        "dollar": rf"\$(?:{_LETTER}{_IN_TAG}*)?\$",
        PLACEHOLDER: rf"\$[0-9]+|{placeholder}",
        OPERATOR: rf"(?:%%|(?!--|/\*|{placeholder})[-+*/<>=~!@#%^&|`?])+",
        PUNCTUATION: r"::|:=|\.\.|.",
    }
    return re.compile("|".join(f"(?P<{kind}>{rule})" for kind, rule in rules.items()), re.DOTALL)


def _block_comment(opener: re.Match[str]) -> tuple[str, int]:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(opener.string, opener.end()):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return COMMENT, edge.end()
    return UNCLOSED, len(opener.string)


def _dollar_quote(tag: re.Match[str]) -> tuple[str, int]:
    closer = tag.string.find(tag[0], tag.end())
    return (STRING, closer + len(tag[0])) if closer >= 0 else (UNCLOSED, len(tag.string))


def _with_uescape(quoted: re.Match[str]) -> tuple[str, int]:
    """`U&'...'` or `U&"..."`, and the clause that names its escape character if one follows."""
    kind, rules = STRING if quoted[0][2] == "'" else QUOTED_NAME, quoted.re
    end, has_keyword = quoted.end(), False
    while found := rules.match(quoted.string, end):
        following, end = str(found.lastgroup), found.end()
        if following in ("block", "dollar"):
            following, end = _LONGER[following](found)
        if has_keyword and following == STRING:
            return kind, end
        if not has_keyword and found[0].isascii() and found[0].upper() == "UESCAPE":
            has_keyword = True
        elif following not in (SPACE, COMMENT):
            break
    return kind, quoted.end()


# The tokens whose end no regular expression can find.
_LONGER = {"block": _block_comment, "dollar": _dollar_quote, "unicode": _with_uescape}


def _unquoted(token: Token) -> str:
    text, prefix = token.text, token.text[0].upper()
    if prefix == "$":
        tag = text.index("$", 1) + 1
        return text[tag:-tag]
    if prefix == '"':
        return text[1:-1].replace('""', '"')
    if prefix == "U":
        quoted, *clause = tokenize(text, 2)
        escape = re.escape(clause[-1].value if clause else "\\")
        points = rf"{escape}(?:{escape}|\+(\w{{6}})|(\w{{4}}))"
        return _paired(re.sub(points, _code_point, quoted.value))
    has_escapes = prefix == "E" or (prefix in "'N" and not token.standard_strings)
    parts = re.findall(f"(?s)({_ESCAPED if has_escapes else _PLAIN})(?:{_NEW_LINE})?", text)
    if not has_escapes:
        return "".join(part[1:-1].replace("''", "'") for part in parts)
    raw = b"".join(re.sub(_BACKSLASH, _escaped, part[1:-1].encode()) for part in parts)
    return _paired(raw.decode(errors="surrogatepass"))


def _code_point(escape: re.Match[str]) -> str:
    digits = escape[1] or escape[2]
    return chr(int(digits, 16)) if digits else escape[0][0]


def _escaped(escape: re.Match[bytes]) -> bytes:
    octal, hexadecimal, short, long, other = escape.groups()
    if octal or hexadecimal:
        return bytes([int(octal, 8) % 256 if octal else int(hexadecimal, 16)])
    if short or long:
        return chr(int(short or long, 16)).encode(errors="surrogatepass")
    return _CONTROLS.get(other, other or b"'")


def _paired(text: str) -> str:
    """Two escapes may be the halves of one character, as in UTF-16."""
    return text.encode("utf-16", "surrogatepass").decode("utf-16")


def cut_name(name: str, spare: int = 0) -> str:
    """As much of it as the server keeps, less `spare` bytes."""
    return name.encode()[: _LONGEST_NAME - spare].decode(errors="ignore")


def quote_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_string(value: str) -> str:
    """It means the same whatever standard_conforming_strings is."""
    quoted = "'" + value.replace("'", "''") + "'"
    return " E" + quoted.replace("\\", "\\\\") if "\\" in value else quoted
