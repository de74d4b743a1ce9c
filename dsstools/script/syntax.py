"""Split a command into parameters exactly as the engine does, and put it together again."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from dsstools.script.vocabulary import Words

_CLOSERS = {'"': '"', "[": "]", "(": ")", "{": "}", "'": "'"}
_BARE = re.compile(r"[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*")
_BLANKS = re.compile(r"[ \t]*")
_VARIABLE = re.compile(r"@[^^]*(?=\^)|@[^.]*")


class Parameter(NamedTuple):
    """`name=value`, or a value alone. `opener` is the quote or bracket around the value."""

    name: str
    value: str
    opener: str = ""

    def __str__(self) -> str:
        value = _enclosed(self.value, self.opener)
        return f"{_enclosed(self.name)}={value}" if self.name else value


def as_word(text: str) -> str:
    """A name or a value as one parameter, whatever it holds."""
    return str(Parameter("", text))


def split(line: str) -> list[Parameter]:
    """The parameters of a command. As in the engine, the first empty value ends it."""
    parameters: list[Parameter] = []
    line = line.lstrip(" \t")
    position = 0
    while position < len(line):
        name = ""
        value, opener, delimiter, position = _token(line, position, after_equals=False)
        if delimiter == "=":
            name = value
            value, opener, _, position = _token(line, position, after_equals=True)
        if not value:
            break
        parameters.append(Parameter(name, value, opener))
    return parameters


def join(verb: str, parameters: Iterable[Parameter]) -> str:
    """The command that splits into `verb` and these parameters."""
    return " ".join([verb, *map(str, parameters)])


def named(parameters: Iterable[Parameter], words: Words) -> Iterator[Parameter]:
    """Give each parameter its full name. One without a name follows the one before it."""
    position = -1
    for name, value, opener in parameters:
        position = words.position(name) if name else position + 1
        known = 0 <= position < len(words.words)
        yield Parameter(words.words[position] if known else name, value, opener)


def expand(value: str, variables: Mapping[str, str]) -> str:
    """Replace a leading `@variable`, which ends at a caret or else at a dot."""
    found = _VARIABLE.match(value)
    if not found:
        return value
    return variables.get(found[0].lower(), found[0]) + value[found.end() :]


def _token(line: str, start: int, *, after_equals: bool) -> tuple[str, str, str, int]:
    """A token's text, its opener, the delimiter after it, and where the next one starts."""
    opener = line[start : start + 1]
    if opener in _CLOSERS:
        end = line.find(_CLOSERS[opener], start + 1)
        if end < 0:
            return line[start + 1 :], opener, "", len(line)
        text, position = line[start + 1 : end], end + 1
        if not after_equals:
            position = _past(_BLANKS, line, position)
    else:
        opener, end = "", _past(_BARE, line, start)
        text, position = line[start:end], _past(_BLANKS, line, end)
        if line.startswith(("!", "//"), end):
            return text, "", "", len(line)
    delimiter = line[position] if line.startswith((",", "="), position) else ""
    return text, opener, delimiter, _past(_BLANKS, line, position + len(delimiter))


def _past(pattern: re.Pattern[str], line: str, start: int) -> int:
    found = pattern.match(line, start)
    return found.end() if found else start


def _enclosed(text: str, opener: str = "") -> str:
    if not opener and text[:1] not in _CLOSERS and _BARE.fullmatch(text):
        return text
    for mark in (opener or '"', *_CLOSERS):
        if _CLOSERS[mark] not in text:
            return mark + text + _CLOSERS[mark]
    raise ValueError(f"{text} holds every kind of quote and bracket")
