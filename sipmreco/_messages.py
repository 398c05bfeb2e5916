"""Messages that name a setting, an argument or a command.

The command line and Python spell these differently, so a message carries them as objects::

    raise SettingsError(Message("give ", Setting("input.sample_ns", "VALUE")))

An f-string keeps only the command line's spelling. To build on a message or an error, make it a
part of another `Message`; `+` between a text and a message does that too.
"""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

FLAG_OF_SETTING = {
    "input.tree": "tree",
    "input.branch": "branch",
    "sipm.type": "sipm",
    "readout.type": "readout",
    "reco.preset": "preset",
    "reco.systematics": "systematics",
}
"""The settings that have a flag of their own."""


@dataclass(frozen=True)
class Setting:
    """A setting by its dotted key, perhaps with a value to give. "VALUE" stands for any number."""

    key: str
    value: str | float | list[int] | None = None

    def on_command_line(self) -> str:
        flag = FLAG_OF_SETTING.get(self.key)
        if self.value is None:
            return f"--{flag}" if flag else self.key
        typed = self.value if isinstance(self.value, str) else self._literal()
        return f"--{flag} {typed}" if flag else f"--set {self.key}={typed}"

    def in_python(self) -> str:
        if self.value is None:
            return f"the setting {self.key}"
        return f'settings={{"{self.key}": {self._literal()}}}'

    def _literal(self) -> str:
        if isinstance(self.value, str) and _stands_for_a_number(self.value):
            return self.value
        return json.dumps(self.value, separators=(",", ":"))


def _stands_for_a_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return text == "VALUE"
    return True


@dataclass(frozen=True)
class Argument:
    """A function's keyword, which is a flag of its command. A switch has the value True."""

    name: str
    value: str | float | None = None

    def on_command_line(self) -> str:
        flag = f"--{self.name.replace('_', '-')}"
        return flag if self.value is None or self.value is True else f"{flag} {self.value}"

    def in_python(self) -> str:
        return f"the argument {self.name}" if self.value is None else f"{self.name}={self.value!r}"


@dataclass(frozen=True)
class Command:
    """A command that is also a function, such as "calibrate spe"."""

    words: str

    def on_command_line(self) -> str:
        return f"`sipmreco {self.words}`"

    def in_python(self) -> str:
        return f"`sipmreco.{self.words.replace(' ', '.').replace('-', '_')}`"


@dataclass(frozen=True)
class Either:
    """Advice that differs by more than a spelling."""

    command_line: str
    python: str

    def on_command_line(self) -> str:
        return self.command_line

    def in_python(self) -> str:
        return self.python


Mention = Setting | Argument | Command | Either


class Message(str):
    """Text, mentions, other messages and errors, joined. As a string it suits the command line."""

    parts: tuple[str | Mention, ...]

    def __new__(cls, *parts: str | Mention | Exception) -> Self:
        flat = tuple(piece for part in parts for piece in _pieces(part))
        words = (part if isinstance(part, str) else part.on_command_line() for part in flat)
        return cls._reading("".join(words), flat)

    def in_python(self) -> Self:
        """The same message, whose string suits Python."""
        words = (part if isinstance(part, str) else part.in_python() for part in self.parts)
        return self._reading("".join(words), self.parts)

    def __add__(self, other: str) -> str:
        return Message(self, other)

    def __radd__(self, other: str) -> str:
        return Message(other, self)

    @classmethod
    def _reading(cls, text: str, parts: tuple[str | Mention, ...]) -> Self:
        message = str.__new__(cls, text)
        message.parts = parts
        return message


def _pieces(part: str | Mention | Exception) -> tuple[str | Mention, ...]:
    if isinstance(part, Exception):
        has_message = len(part.args) == 1 and isinstance(part.args[0], Message)
        return _pieces(part.args[0] if has_message else str(part))
    return part.parts if isinstance(part, Message) else (part,)


def for_command_line(message: str | Exception) -> str:
    """A message or an error's message, with flags and commands."""
    return Message(message)


def for_python(message: str | Exception) -> str:
    """A message or an error's message, with keywords and functions."""
    return Message(message).in_python()


def word_record(record: logging.LogRecord, word: Callable[[str | Exception], str]) -> None:
    """Apply `for_python` or `for_command_line` to the messages among a log record's arguments."""
    if isinstance(record.args, tuple):
        record.args = tuple(
            word(value) if isinstance(value, Message | Exception) else value
            for value in record.args
        )
