"""From a file's bytes to its text, and whether a guess at their encoding can be believed."""

import codecs
import re
import unicodedata

from mcframe.core.errors import InputError

ADVICE = (
    'Pass encoding=, such as "gbk", "big5", "shift_jis", "cp1251", "koi8_r" or "cp1252", or save '
    "the file as UTF-8."
)

_MARKS = (  # that of UTF-32 begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# Western text has accents one or two at a time among plain letters, and a few signs beside numbers
# and units. Other scripts, read as Windows-1252, become runs of accents and signs. The letters ð, ý
# and þ are left out, as they more often stand for Turkish or Czech ones.
_ACCENT = r"(?i:[ß-ïñ-öø-üœ]|ç[ãõéâû]|[äöüé]ß|ää|öö|äö|é[éçâ]|[áéíóúü]ñ|ñ[áéíóú]|üí)"
_WESTERN = re.compile(
    rf"""(?<![^\x00-\x7f])(?:
        (?<=[A-Za-z]){_ACCENT}  # within a word
        | {_ACCENT}(?=[A-Za-z][^\W\d_]) | (?i:[åäöé](?=[lnr]))  # at its start
        | (?<=\w[ _-])[àéèå] | [àéèå](?=[ _-]\w) | (?<=\d)à(?=\d)  # a word among others
        | (?<=[A-Za-z0-9 _])[–—’´][À-Öà-ö]?(?=[\w ])  # a dash or an apostrophe
        # signs and units
        | (?<=[0-9m])[²³](?![a-z]) | (?<=\d)[°ºª‰½¼¾×] | (?<=[Nn])[°º] | °(?=[CF](?![A-Za-z]))
        | µ(?=[gmlLs]) | ±(?=\d) | [€£](?![A-Za-z])
    )(?![^\x00-\x7f])""",
    re.VERBOSE,
)


def decode(data: bytearray, name: str, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is only a guess.

    Under a guess, bytes that do not fit become U+FFFD, since they do no harm in a comment.
    """
    declared = encoding or _marked_encoding(data)
    try:
        text, guessed = data.decode(declared or "utf-8"), False
    except (LookupError, TypeError, UnicodeError) as error:
        if encoding or declared not in (None, "utf-8"):
            raise InputError(
                f"{name} cannot be read as {declared!r}, and may be cut or not a BIF or UAI file: "
                f"{error}. {ADVICE}"
            ) from None
        partly_utf8 = not data.decode("utf-8", "ignore").isascii()
        text, guessed = data.decode("utf-8" if partly_utf8 else "cp1252", "replace"), True
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")
    # An accent typed as its own character, as macOS may, must match the same name typed as one.
    return unicodedata.normalize("NFC", text), guessed


def is_western(text: str) -> bool:
    """Whether all that is not ASCII in a text is as a Western European language would have it."""
    return text.isascii() or _WESTERN.sub("", text).isascii()


def _marked_encoding(data: bytearray) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Both formats begin in ASCII, which in UTF-16 has a zero in every other byte.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
