"""Reading the text of a network's file word by word, with errors that give the line."""

import contextlib
import math
import re
from collections.abc import Iterator

from mcframe.core.errors import InputError

# Commas and bars only separate. A # begins a comment where a space or a line's start shows it to.
_GAP = r"(?:[\s,|]++|//[^\n]*+|/\*.*?\*/|\#(?=[\s\#])[^\n]*+|(?<![^\n])\#[^\n]*+)*+"
_QUOTED = r""""[^"\n]*"|'[^'\n]*'(?=[\s,|;(){}]|\Z)|“[^”\n]*”|‘[^’\n]*’"""
_BARE = r"""(?:[^\s,|;(){}"/]|/(?![/*]))++"""
_TOKEN = re.compile(rf"{_GAP}({_QUOTED}|{_BARE}|.|\Z)", re.DOTALL)
_PLAIN = re.compile(r"""[^;(){}"'“‘/#|]*+""")  # a stretch that str.split can take apart
_PROPERTY = re.compile(r"""(?:"[^"]*"(?=\s*;)|"[^"\n]*"|[^;])*+;""")
_PAIRS = ('""', "''", "“”", "‘’")
_MARKS = frozenset(["", *';(){}"/'])


def _unquoted(token: str) -> str:
    return token[1:-1] if len(token) > 1 and token[0] + token[-1] in _PAIRS else token


class Scanner:
    """A place in a text.

    Attributes:
        name: The file's.
        start: Where the last token began.
    """

    def __init__(self, text: str, name: str, max_entries: int) -> None:
        self.start = 0
        self._text, self.name, self._position = text, name, 0
        self._limit, self._entries = max_entries, 0

    def begins_with(self, pattern: re.Pattern[str]) -> bool:
        """Whether the whole text, comments and all, begins so."""
        return pattern.match(self._text) is not None

    def token(self) -> str:
        """The next word or mark, with any quotes. At the end it is empty."""
        found = _TOKEN.match(self._text, self._position)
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
        if (token := self.token()) in _MARKS:
            raise self.unexpected(token, what)
        return _unquoted(token)

    def words(self, end: str, what: str, count: int | None = None) -> list[str]:
        """The words up to the mark `end`. If there should be `count`, they may hold spaces."""
        stop = self._plain_end()
        if self._text.startswith(end, stop):
            text, self.start, self._position = self._text[self._position : stop], stop, stop + 1
            words = text.replace(",", " ").split()
            if count is not None and len(words) > count == text.count(",") + 1:
                phrases = [" ".join(each.split()) for each in text.split(",")]
                return phrases if all(phrases) and "\n" not in text.strip() else words
            return words
        words = []
        while (token := self.token()) != end:
            if token in _MARKS:
                raise self.unexpected(token, f"{what} or {end!r}")
            words.append(_unquoted(token))
        return words

    def numbers(self, count: int | None = None) -> list[float]:
        """`count` weights, or all of those up to a semicolon."""
        if count is None and self._text.startswith(";", stop := self._plain_end()):
            # The quick way. Whatever is wrong, the slow way below finds where.
            with contextlib.suppress(ValueError):
                values = list(
                    map(float, self._text[self._position : stop].replace(",", " ").split())
                )
                if sum(values) < math.inf and min(values) >= 0:
                    self._position = stop + 1
                    return values
        values, what = [], "a number of 0 or more" + (", or ';'" if count is None else "")
        while len(values) != count and not ((token := self.token()) == ";" and count is None):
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

    def error(self, message: str, at: int | None = None) -> InputError:
        """An error at a place in the text; by default, at the last token."""
        place = min(self.start if at is None else at, len(self._text.rstrip()))
        line = self._text.count("\n", 0, place) + 1
        return InputError(f"{self.name}, line {line}: {message}")

    def unexpected(self, token: str, expected: str) -> InputError:
        """The error for a token that does not belong."""
        found = f"found {token[:40]!r}." if token else "the file ends. Is it cut short?"
        hint = {"/": " A comment is not closed.", '"': " A quote is not closed."}.get(token, "")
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

    def _plain_end(self) -> int:
        found = _PLAIN.match(self._text, self._position)
        assert found  # it may be empty
        return found.end()
