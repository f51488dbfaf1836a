"""From a file, as people save it, to a network."""

import gzip
import io
import os
import zlib
from pathlib import Path

from mcframe.core.errors import InputError, warn
from mcframe.graphical.io import encodings
from mcframe.graphical.io.bif import parse_bif
from mcframe.graphical.io.other_formats import refuse_other_formats
from mcframe.graphical.io.scanner import Scanner
from mcframe.graphical.io.uai import KINDS, parse_uai
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.markov import MarkovNetwork
from mcframe.inputs.memory import format_bytes, require_memory
from mcframe.inputs.validation import as_count

_BYTES_PER_ENTRY = 16  # of text, at most, over a whole file that reaches its limit
_SMALLEST_LIMIT = 2**26  # bytes


def read(
    path: str | os.PathLike[str], *, encoding: str | None = None, max_entries: int = 2**25
) -> BayesianNetwork | MarkovNetwork:
    """The network in a BIF or UAI file, gzipped or not. The content tells which.

    Line ends, spacing, a byte-order mark and the case of keywords are free. `//`, `/* */` and `#`
    comments and `property` lines are skipped. Case matters in names; quote one that holds a comma,
    a bar, a semicolon, a brace or a parenthesis, unless it is an interval such as `(0.0, 2.5]`. A
    row of probabilities whose sum is within 0.005 of 1 for each state (0.05 at most) is divided by
    it, and any other is an error. So are a cycle, a missing table, and an unknown variable or
    state.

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
        encoding: By default UTF-8 or UTF-16, or Windows-1252 for a file that is neither. That
            guess comes with a warning unless the names in the file are plainly Western European.
        max_entries: A file that declares more table entries than this, in all, is refused before
            they are allocated.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read needs the path of a BIF or UAI file, not {path!r:.80}.")
    name, limit = os.fspath(path), as_count(max_entries, "max_entries", 1)
    most = max(_SMALLEST_LIMIT, _BYTES_PER_ENTRY * limit)
    texts = encodings.readings(_load(name, most), name, encoding)
    if len(texts) == 1:
        return _decoded_network(texts[0], name, limit)
    try:
        network = _decoded_network(texts[0], name, limit)
    except InputError:
        network = _parse(texts[1], name, limit, guessed=True)
    if odd := [each for each in _names(network) if not encodings.is_western(each)]:
        warn(
            f"{name} is not UTF-8, so its encoding was guessed, and names such as {odd[0]!r:.80} "
            f"may be garbled. {encodings.ADVICE}",
            UserWarning,
        )
    return network


def _decoded_network(text: str, file: str, limit: int) -> BayesianNetwork | MarkovNetwork:
    """The network in a text, refused if a name holds the mark of a character that was lost."""
    network = _parse(text, file, limit)
    if lost := [each for each in _names(network) if "\ufffd" in each]:
        raise InputError(
            f"{file} has the name {lost[0]!r:.80}, which could not be decoded. {encodings.ADVICE}"
        )
    return network


def _parse(
    text: str, file: str, limit: int, *, guessed: bool = False
) -> BayesianNetwork | MarkovNetwork:
    """The network in a text, or an error that adds what the format or the encoding may explain."""
    scanner = Scanner(text, file, limit)
    first, suffixes = scanner.peek().lower(), Path(file.lower()).suffixes
    named_uai = ".uai" in suffixes and first not in ("network", "variable")
    try:
        return parse_uai(scanner) if first in KINDS or named_uai else parse_bif(scanner)
    except InputError as error:
        refuse_other_formats(text, file)
        if guessed and not encodings.is_western(text):
            # In East Asian code pages, half of a character may look like a brace or a bar.
            raise InputError(f"{error} The file is not UTF-8. {encodings.ADVICE}") from None
        raise


def _names(network: BayesianNetwork | MarkovNetwork) -> list[str]:
    """The names of the variables and of their states."""
    return [each for variable, states in network.states.items() for each in (variable, *states)]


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
