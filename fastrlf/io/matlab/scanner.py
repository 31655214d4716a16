"""A place in MATLAB text that moves forward, and errors that name their line."""

import re
from typing import NoReturn

from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io import limits

NAME = re.compile(r"[A-Za-z]\w*+", re.ASCII)

_SPACE = re.compile(r"(?:[ \t\f\xa0]++|\.\.\.[^\n]*+\n?)*+")  # "..." continues a line
_GAP = re.compile(r"(?:[\s;,]++|[%#][^\n]*+|\.\.\.[^\n]*+)*+")  # between statements, or rows
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_CHARACTERS_QUOTED = 20


class Scanner:
    """`text` ends in a line end, and has empty lines in place of its block comments."""

    def __init__(self, text: str) -> None:
        self.text = text + "\n"
        self.position = 0
        self._depth = 0
        self._blank_block_comments()

    def _blank_block_comments(self) -> None:
        """They run from a line with %{ to one with %}, and may be nested."""
        pieces = []
        piece_start = 0
        depth = 0
        for mark in _BLOCK_COMMENT_MARK.finditer(self.text):
            if mark[1] == "{":
                if depth == 0:
                    pieces.append(self.text[piece_start : mark.start()])
                    piece_start = mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if depth == 0:
                    pieces.append("\n" * self.text.count("\n", piece_start, mark.end()))
                    piece_start = mark.end()
        if depth:
            self.fail("this block comment is never closed; add a line with %}", piece_start)
        self.text = "".join(pieces) + self.text[piece_start:]

    @property
    def is_at_end(self) -> bool:
        return self.position >= len(self.text)

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Move past a pattern, if it stands right here."""
        match = pattern.match(self.text, self.position)
        if match:
            self.position = match.end()
        return match

    def end_of_space(self, start: int) -> int:
        """Where the space ends that starts at a position. There may be none."""
        space = _SPACE.match(self.text, start)
        return space.end() if space else start

    def peek(self) -> str:
        """Move past any space, and give the next character. It is empty at the end."""
        self.match(_SPACE)
        return self.text[self.position : self.position + 1]

    def take(self, character: str) -> bool:
        """Move past any space, and past this character if it comes next."""
        if self.peek() != character:
            return False
        self.position += 1
        return True

    def skip_gap(self) -> None:
        """Move past comments, line ends, commas and semicolons."""
        self.match(_GAP)

    def descend(self) -> None:
        """Count one more level of nesting, until `ascend`. The limit bounds all recursion."""
        self._depth += 1
        if self._depth > limits.NESTING:
            self.fail(f"this is nested more than {limits.NESTING} deep, which is the limit")

    def ascend(self) -> None:
        self._depth -= 1

    def _line_at(self, position: int) -> int:
        return self.text.count("\n", 0, min(position, len(self.text) - 1)) + 1

    def fail(self, message: str, position: int | None = None) -> NoReturn:
        """Raise an error about the line of a position, or else about the present one."""
        line = self._line_at(self.position if position is None else position)
        raise InputError(f"line {line}: {message}") from None

    def fail_expecting(self, wanted: str) -> NoReturn:
        ahead, _, _ = self.text[self.position : self.position + _CHARACTERS_QUOTED].partition("\n")
        self.fail(f"expected {wanted}, but found {repr(ahead) if ahead else 'the end of the line'}")

    def refuse(self, reason: str, position: int) -> NoReturn:
        """Raise the error for what may be valid MATLAB, but lies outside the subset."""
        raise UnsupportedError(
            f"line {self._line_at(position)}: {reason}; compute the values elsewhere and type "
            "them in, or save the case as a .mat file"
        ) from None
