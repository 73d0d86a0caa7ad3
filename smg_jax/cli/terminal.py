"""Text that is safe to show in a terminal."""


def printable(text: str) -> str:
    """One line without control characters, or the surrogates of an undecodable file name."""
    return "".join(character if character.isprintable() else "?" for character in text)


def format_label(label: float) -> str:
    return repr(float(label)).removesuffix(".0")
