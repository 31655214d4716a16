"""Parse the statements of a MATLAB file, one at a time."""

import re
from collections.abc import Iterator

from fastrlf.io.matlab import syntax
from fastrlf.io.matlab.expressions import ExpressionParser
from fastrlf.io.matlab.scanner import NAME, Scanner
from fastrlf.io.matlab.syntax import Action, Statement

# What follows the word "function", as in "[a, b] = name(x)". The group has the outputs.
_SIGNATURE = re.compile(
    r"(?:\[?([\w \t,]*+)\]?[ \t]*=)?(?:\s|\.\.\.)*+[\w-]++[ \t]*(?:\([\w \t,~]*\))?"
)
_SEVERAL_TARGETS = re.compile(r"\[((?:[\w\s,~]|\.\.\.[^\n]*+)*+)\][ \t]*=(?!=)", re.ASCII)
_COMMAND = re.compile(r"(clc|close|format|clear|clearvars)\b([\w \t]*+)(?=[;,\n%])")

_BARE_COMMANDS = ("return", "define_constants")
_BLOCK_CLOSERS = ("end", "endif", "endfunction", "else", "elseif")
_REFUSED_WORDS = "for parfor while switch try global persistent do function".split()


class Parser:
    """Call `outputs` first, and then `statements`."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._expression = ExpressionParser(scanner).expression

    def outputs(self) -> list[str]:
        """The names that the file's function returns, or none for a script."""
        scanner = self._scanner
        if self._word_ahead() != "function":
            return []
        scanner.match(NAME)
        scanner.peek()
        signature = scanner.match(_SIGNATURE)
        if not signature:
            scanner.fail_expecting("function mpc = name")
        return NAME.findall(signature[1] or "")

    def statements(self) -> Iterator[Statement]:
        """All statements. Each is parsed when it is asked for, so few are held at a time."""
        scanner = self._scanner
        yield from self._block()
        if self._word_ahead() in ("end", "endfunction"):
            scanner.match(NAME)
            scanner.skip_gap()
        if not scanner.is_at_end:
            scanner.fail(
                "nothing may follow the end of the case function; if this is part of the case, "
                "move that end below it"
            )

    def _word_ahead(self) -> str:
        """Move to the next statement, and give the word that starts it, if any."""
        scanner = self._scanner
        scanner.skip_gap()
        word = NAME.match(scanner.text, scanner.position)
        return word[0] if word else ""

    def _block(self) -> Iterator[Statement]:
        """The statements up to a closing word, or to the end of the file."""
        scanner = self._scanner
        while True:
            word = self._word_ahead()
            if word in _BLOCK_CLOSERS or scanner.is_at_end:
                return
            position = scanner.position
            if word in _REFUSED_WORDS:
                scanner.refuse(f"'{word}' needs MATLAB", position)
            action = self._if() if word == "if" else self._simple_action(word)
            if scanner.peek() not in ";,\n%#":
                scanner.fail_expecting("the end of the statement")
            yield Statement(position, action)

    def _if(self) -> syntax.If:
        scanner = self._scanner
        start = scanner.position
        scanner.descend()
        branches = []
        word = "if"
        while word in ("if", "elseif", "else"):
            scanner.match(NAME)
            condition = None if word == "else" else self._expression()
            branches.append(syntax.Branch(condition, list(self._block())))
            word = self._word_ahead()
        if word not in ("end", "endif"):
            scanner.fail("this 'if' has no 'end'", start)
        scanner.match(NAME)
        scanner.ascend()
        return syntax.If(branches)

    def _simple_action(self, word: str) -> Action:
        scanner = self._scanner
        if word in _BARE_COMMANDS:
            scanner.match(NAME)
            return syntax.Command(word, arguments=[])
        if command := scanner.match(_COMMAND):
            return syntax.Command(command[1], command[2].split())
        if targets := scanner.match(_SEVERAL_TARGETS):
            without_continuations = re.sub(r"\.\.\..*", " ", targets[1])
            names = re.findall(r"\w+|~", without_continuations)
            return syntax.Unpack(names, self._expression())
        left = self._expression()
        if scanner.take("="):
            return syntax.Assign(left, self._expression())
        return syntax.Show(left)
