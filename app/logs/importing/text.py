"""Turns the bytes of somebody's table into text."""

from app.config.texts import decode, tidy
from instruments.errors import InputError


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """With plain line ends and spaces."""
    try:
        return tidy(data.decode(encoding)) if encoding else decode(data)
    except (UnicodeError, LookupError):
        raise InputError("it is not text, or its encoding is unknown. Save it as text in UTF-8.") from None
