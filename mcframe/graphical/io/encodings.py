"""From a file's bytes to its text, and whether a guess at their encoding can be believed."""

import codecs
import json
import re
import unicodedata

from mcframe.core.errors import InputError

ADVICE = (
    'Pass encoding=, such as "gbk", "big5", "shift_jis", "cp1251", "koi8_r" or "cp1252", or save '
    "the file as UTF-8."
)

# Western text has accents one or two at a time among plain letters, and a few signs beside numbers
# and units. Other scripts, read as Windows-1252, become runs of accents and signs. The letters ð, ý
# and þ are left out, as they more often stand for Turkish or Czech ones.
_ACCENT = r"(?i:[ß-ïñ-öø-üœ]|ç[à-ïò-ü]|[äöüé]ß|[äö]{2}|óó|üü|ü[êí]|é[éçâ]|íç|[áéíóúü]ñ|ñ[áéíóú])"
_WESTERN = re.compile(
    rf"""(?<![^\x00-\x7f])(?:
        (?<=[A-Za-z]){_ACCENT}  # within a word
        | (?:(?<!\w)[¿¡«])?{_ACCENT}(?=[A-Za-z][^\W\d_])  # at its start
        # À to Æ before a letter is a common character of Big5, and Œ one of Shift-JIS.
        | (?![À-ÆŒ]){_ACCENT}(?=[a-z]) | [ÄÅ](?=[lnr])
        | (?<!\w)[¿¡«](?=[A-Za-z]{{2}}) | (?<=[A-Za-z]){_ACCENT}?»(?!\w)  # around a word
        | (?<=\w[ _-])[àéèå] | [àéèå](?=[ _-]\w) | (?<=\d)à(?=\d)  # a word among others
        | (?<=[A-Za-z0-9 _])[–—’´][À-Öà-ö]?(?=[\w ])  # a dash or an apostrophe
        # signs and units
        | (?<=[0-9m])[²³](?![a-z]) | (?<=\d)[°ºª‰½¼¾×] | (?<=[Nn])[°º] | °(?=[CF](?![A-Za-z]))
        | µ(?=[gmlLs]) | ±(?=\d) | [€£](?![A-Za-z])
    )(?![^\x00-\x7f])""",
    re.VERBOSE,
)


def readings(data: bytearray, name: str, encoding: str | None) -> list[str]:
    """A file's text as a list of one, or if its encoding is not known, as UTF-8 and Windows-1252.

    Under a guess, bytes that do not fit become U+FFFD, since they do no harm in a comment.
    """
    # Like JSON, both formats begin in ASCII, so a byte-order mark or the first zero bytes tell
    # UTF-16 and UTF-32 from UTF-8.
    declared = encoding or json.detect_encoding(data)
    try:
        return [_tidy(data.decode(declared))]
    except (LookupError, TypeError, UnicodeError) as error:
        if encoding or not declared.startswith("utf-8"):
            raise InputError(
                f"{name} cannot be read as {declared!r}, and may be cut or not a BIF or UAI file: "
                f"{error}. {ADVICE}"
            ) from None
    unmarked = data.removeprefix(codecs.BOM_UTF8)
    return [_tidy(unmarked.decode(guess, "replace")) for guess in ("utf-8", "cp1252")]


def is_western(text: str) -> bool:
    """Whether all that is not ASCII in a text is as a Western European language would have it."""
    return text.isascii() or _WESTERN.sub("", text).isascii()


def _tidy(text: str) -> str:
    """The text with plain line ends, and without the marks that editors put at either end."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")
    # An accent typed as its own character, as macOS may, must match the same name typed as one.
    return unicodedata.normalize("NFC", text)
