"""Users' text, escaped for one line of a message or a header."""


def printable(text: str) -> str:
    """``text`` with escapes in place of line breaks, control codes and undecodable bytes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
