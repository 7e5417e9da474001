"""SQL as it stands in a revision's Python."""

import re


def literal(text: str) -> str:
    """SQLAlchemy would take `:name` for a parameter."""
    text = re.sub(r"(?<![:\w\\]):(?=\w+(?![:\w]))", r"\\:", text.strip())
    if "\n" in text and '"""' not in text and not text.endswith('"'):
        return f'{"r" if chr(92) in text else ""}"""{text}"""'
    return repr(text)


def execute(statement: str) -> str:
    return f"op.execute({literal(statement)})"
