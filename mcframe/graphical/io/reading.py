"""From a file, as people save it, to a network."""

import codecs
import gzip
import io
import os
import unicodedata
import zlib
from pathlib import Path

from mcframe.core.errors import InputError
from mcframe.core.memory import format_bytes, require_memory
from mcframe.core.validation import as_count
from mcframe.graphical.io.bif import parse_bif
from mcframe.graphical.io.scanner import Scanner
from mcframe.graphical.io.uai import KINDS, parse_uai
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.markov import MarkovNetwork

_BYTES_PER_ENTRY = 16  # of text, at most, over a whole file that reaches its limit
_SMALLEST_LIMIT = 2**26  # bytes

_MARKS = (  # that of UTF-32 begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read(
    path: str | os.PathLike[str], *, encoding: str | None = None, max_entries: int = 2**25
) -> BayesianNetwork | MarkovNetwork:
    """The network in a BIF or UAI file, gzipped or not. The content tells which.

    Line ends, spacing, a byte-order mark and the case of keywords are free. `//`, `/* */` and `#`
    comments and `property` lines are skipped. Case matters in names; quote one that holds a comma,
    a bar, a semicolon, a brace or a parenthesis. A row of probabilities whose sum is within 0.005
    of 1 for each state (0.05 at most) is divided by it, and any other is an error. So are a cycle,
    a missing table, and an unknown variable or state.

    BIF rows come in any order and are matched by label. They override `table`, which overrides
    `default`. In a `table` the variable's own state changes slowest, and its last parent's fastest.

    A UAI file is `MARKOV` or `BAYES`. Its variables and states are named "0", "1" and so on, and
    the last variable of a scope changes fastest. A file that is cut within its very last number
    cannot be told from a whole one.

    pyAgrum 3 writes UAI tables in an order of its own, and its files are told by their layout and
    comments. A `BAYES` file is read as pyAgrum means it, with a warning if the order matters. A
    `MARKOV` file does not record the order, and is refused unless its tables are symmetric.

    Args:
        path: The file.
        encoding: By default UTF-8 or UTF-16, or Windows-1252 for a file that is neither.
        max_entries: A file that declares more table entries than this, in all, is refused before
            they are allocated.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read needs the path of a BIF or UAI file, not {path!r:.80}.")
    name, limit = os.fspath(path), as_count(max_entries, "max_entries", 1)
    most = max(_SMALLEST_LIMIT, _BYTES_PER_ENTRY * limit)
    scanner = Scanner(_decode(_load(name, most), name, encoding), name, limit)
    first = scanner.peek().lower()
    if first.startswith("<"):
        raise scanner.error("This is XML. Save the network as plain BIF, or as UAI.")
    named_uai = ".uai" in Path(name.lower()).suffixes and first not in ("network", "variable")
    if first in KINDS or named_uai:
        return parse_uai(scanner)
    network = parse_bif(scanner)
    for variable, states in network.states.items():
        if garbled := [each for each in (variable, *states) if "\ufffd" in each]:
            raise InputError(
                f"{name} has the name {garbled[0]!r:.80}, which is not UTF-8 though other parts "
                "of the file are. Save it as UTF-8, or pass encoding=."
            )
    return network


class UnreadableFileError(InputError, OSError):
    """A file that cannot be opened."""


class MissingFileError(UnreadableFileError, FileNotFoundError):
    """A file that does not exist."""


def _load(name: str, most: int) -> bytearray:
    try:
        with Path(name).expanduser().open("rb") as file:
            data = _at_most(file, name, most)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else UnreadableFileError
        raise kind(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), name, most)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(
            f"{name} is a cut or damaged gzip file: {error}. Fetch it again."
        ) from None


def _at_most(file: io.BufferedIOBase, name: str, most: int) -> bytearray:
    data, width = bytearray(), 1
    while piece := file.read(2**20):
        data += piece
        # Decoding makes two copies, in which one wide character widens all the others.
        width = width if piece.isascii() else 4
        require_memory(len(data) * (1 + 2 * width), f"Reading {name}", "Is it the right file?")
        if len(data) > most:
            raise InputError(
                f"{name} holds more than {format_bytes(most)} of text. If that is meant, raise "
                "max_entries."
            )
    return data


def _decode(data: bytearray, name: str, encoding: str | None) -> str:
    try:
        # Stray bytes among UTF-8 do no harm in a comment. In a name, `read` refuses them.
        found = encoding or _encoding_of(data)
        text = data.decode(found, "replace" if found == "utf-8" and not encoding else "strict")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read as text, and may be cut or not a BIF or UAI file: {error}. "
            "Save it as UTF-8, or pass encoding=."
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a\0")
    # An accent typed as its own character, as macOS may, must match the same name typed as one.
    return unicodedata.normalize("NFC", text)


def _encoding_of(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Both formats begin in ASCII, which in UTF-16 has a zero in every other byte.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "cp1252" if data.decode("utf-8", "ignore").isascii() else "utf-8"
