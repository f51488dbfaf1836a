"""Reading the text of a network's file word by word, with errors that give the line."""

import contextlib
import math
import re
from array import array
from collections.abc import Iterator

from mcframe.core.errors import InputError
from mcframe.inputs.memory import require_memory

_GAP = r"[\s,|]++|//[^\n]*+|/\*.*?\*/"  # commas and bars only separate
_QUOTED = r""""[^"\n]*"|'[^'\n]*'(?=[\s,|;(){}]|\Z)|“[^”\n]*”|‘[^’\n]*’"""
_TOKEN = re.compile(
    rf"""(?:{_GAP}|\#[^\n]*+)*+({_QUOTED}|(?:[^\s,|;(){{}}"/\#]|/(?![/*]))++|.|\Z)""", re.DOTALL
)
# The name of a bin, as pandas, R and others write it: (0.0, 2.5], [0,1e+03), (0_2.5] or [0;2.5[.
_END = r"\s*+[-+−]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|(?i:inf(?:inity)?)|∞)\s*+"
_INTERVAL = re.compile(rf"[(\[\]]{_END}[,;_-]{_END}[)\]\[](?=[\s,|;)}}]|/[/*]|\Z)")
# A name may hold a #, so there it begins a comment only before a space or at a line's start.
_NAME = re.compile(
    rf"(?:{_GAP}|\#(?=[\s\#])[^\n]*+|(?<![^\n])\#[^\n]*+)*+"
    rf"""({_QUOTED}|{_INTERVAL.pattern}|(?:[^\s,|;(){{}}"/]|/(?![/*]))++|.|\Z)""",
    re.DOTALL,
)
_PLAIN = re.compile(r"""[^;(){}"'“‘/#|]*+""")  # a stretch that str.split can take apart
_PROPERTY = re.compile(r"""(?:"[^"]*"(?=\s*;)|"[^"\n]*"|[^;])*+;""")
_PAIRS = ('""', "''", "“”", "‘’")
_MARKS = frozenset(["", *';(){}"/'])

_STRETCH = 2**16  # characters that are split at once
# The bytes that end up held, in the parser and then in the network, for each of these.
_BYTES_PER_NUMBER, _BYTES_PER_WORD, _BYTES_PER_ITEM = 16, 100, 400


def _unquoted(token: str) -> str:
    return token[1:-1] if len(token) > 1 and token[0] + token[-1] in _PAIRS else token


class Scanner:
    """A tokenizer over a file's text, which also counts the memory that the result will take.

    Attributes:
        name: The file's name, for messages.
        start: Where the last token began.
    """

    def __init__(self, text: str, name: str, max_entries: int) -> None:
        self.start = 0
        self._text, self.name, self._position = text, name, 0
        self._limit, self._entries = max_entries, 0
        self._held, self._checked = len(text), 0

    def begins_with(self, pattern: re.Pattern[str]) -> bool:
        """Whether the whole text, comments and all, begins so."""
        return pattern.match(self._text) is not None

    def token(self, pattern: re.Pattern[str] = _TOKEN) -> str:
        """The next word or mark, with any quotes. At the end it is empty."""
        found = pattern.match(self._text, self._position)
        assert found  # the pattern ends by matching anything, or nothing
        self.start, self._position = found.span(1)
        return found[1]

    def peek(self) -> str:
        """The next token, which is left to be read."""
        token = self.token()
        self._position = self.start
        return token

    def expect(self, mark: str) -> None:
        """Pass over `mark`, which must come next."""
        if (token := self.token()) != mark:
            raise self.unexpected(token, repr(mark))

    def word(self, what: str) -> str:
        """The next word, without its quotes."""
        if (token := self.token(_NAME)) in _MARKS:
            raise self.unexpected(token, what)
        return _unquoted(token)

    def words(self, end: str, what: str, count: int | None = None) -> list[str]:
        """The words up to the mark `end`. If there should be `count`, they may hold spaces."""
        stop = self._plain_end()
        intervals = _INTERVAL.findall(self._text, self._position, stop + 1)
        is_plain = all(set(each).isdisjoint(",;()") for each in intervals)
        if self._text.startswith(end, stop) and is_plain:
            text, self.start, self._position = self._text[self._position : stop], stop, stop + 1
            words = text.replace(",", " ").split()
            self._hold(_BYTES_PER_WORD * len(words))
            if count is not None and len(words) > count == text.count(",") + 1:
                phrases = [" ".join(each.split()) for each in text.split(",")]
                return phrases if all(phrases) and "\n" not in text.strip() else words
            return words
        words = []
        while (token := self.token(_NAME)) != end:
            if token in _MARKS:
                hint = " If that is part of a name, put the name in quotes." * (
                    token in ("(", ")", ";")
                )
                raise self.unexpected(token, f"{what} or {end!r}", hint)
            words.append(_unquoted(token))
            self._hold(_BYTES_PER_WORD)
        return words

    def numbers(self, count: int | None = None, most: float = math.inf) -> "array[float]":
        """`count` weights, or those up to a semicolon, of which there may be `most`."""
        values, stop = array("d"), 0
        what = "a number of 0 or more" + (", or ';'" if count is None else "")
        self._hold(_BYTES_PER_ITEM)
        while len(values) != count:
            if self._position >= stop:
                # A few too many are left for the caller, which can say more about them.
                if len(values) > most + _STRETCH:
                    raise self.error(f"Expected at most {most:.0f} numbers, but found far more.")
                room = _STRETCH if count is None else 2 * (count - len(values) - 1)
                stop = self._plain_end(min(room, _STRETCH))
                values.extend(plain := self._plain_numbers(stop))
                self._hold(_BYTES_PER_NUMBER * (len(plain) + 1))
            if (token := self.token()) == ";" and count is None:
                break
            try:
                values.append(float(_unquoted(token)))
            except ValueError:
                raise self.unexpected(token, what) from None
            if not 0 <= values[-1] < math.inf:
                raise self.unexpected(token, what)
        return values

    def integer(self, what: str, least: int = 0, most: float = math.inf) -> int:
        """The next word, which must be a whole number in a range."""
        token = self.token()
        if not (token.isdecimal() and len(token) < 30 and least <= int(token) <= most):
            span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise self.unexpected(token, f"{what} ({span})")
        return int(token)

    def skip_property(self) -> None:
        """Pass over free text, up to a semicolon."""
        found = _PROPERTY.match(self._text, self._position)
        if not found:
            raise self.error(
                "Expected ';' to end this property, but the file ends. Is it cut short?"
            )
        self._position = found.end()

    def reserve(self, entries: int, what: str, at: int | None = None) -> None:
        """Count entries that are about to be allocated, and refuse them past the limit."""
        self._entries += entries
        if self._entries > self._limit:
            raise self.error(
                f"With {what}, the file declares {min(self._entries, 1e300):.3g} entries, past the "
                f"limit of {self._limit:,}. If that is meant, raise max_entries.",
                at,
            )
        self._hold(_BYTES_PER_NUMBER * entries + _BYTES_PER_ITEM)

    def error(self, message: str, at: int | None = None) -> InputError:
        """An error at a place in the text; by default, at the last token."""
        place = self.start if at is None else at
        if place == len(self._text):
            place = len(self._text.rstrip())
        line = self._text.count("\n", 0, place) + 1
        return InputError(f"{self.name}, line {line}: {message}")

    def unexpected(self, token: str, expected: str, hint: str = "") -> InputError:
        """The error for a token that does not belong."""
        found = f"found {token[:40]!r}." if token else "the file ends. Is it cut short?"
        hint = {"/": " A comment is not closed.", '"': " A quote is not closed."}.get(token, hint)
        return self.error(f"Expected {expected}, but {found}{hint}")

    @contextlib.contextmanager
    def blaming(self, at: int | None = None) -> Iterator[None]:
        """Add the file's name, and any line, to an error from checking what was read."""
        try:
            yield
        except InputError as error:
            if at is None:
                raise InputError(f"{self.name}: {error}") from None
            raise self.error(str(error), at) from None

    def _hold(self, size: int) -> None:
        """Count the memory that what has been read takes, and stop before there is none left."""
        self._held += size
        if self._held > 1.05 * self._checked:
            self._checked = self._held
            require_memory(self._held, f"Reading {self.name}", "Is it the right file?")

    def _plain_numbers(self, stop: int) -> list[float]:
        """The quick way to the weights before `stop`. None are read if anything is amiss."""
        text = self._text[self._position : stop].replace(",", " ")
        words = text.split()
        if words and not text[-1].isspace() and not self._text.startswith(";", stop):
            stop -= len(words.pop())  # it may go on
        with contextlib.suppress(ValueError):
            values = list(map(float, words))
            if sum(values) < math.inf and min(values) >= 0:
                self._position = stop
                return values
        return []

    def _plain_end(self, most: int = _STRETCH) -> int:
        found = _PLAIN.match(self._text, self._position, self._position + most)
        assert found  # it may be empty
        return found.end()
