"""Parse MATLAB text into statements, one at a time.

An expression is a tuple that starts with its kind:
    ("value", v)  ("name", n)  ("end",)  ("all",)  ("unary", op, e)  ("range", [e, ...])
    ("chain", e, [(op, e), ...])  ("access", e, [(how, what), ...])  ("matrix" | "cell", rows)
Chains are flat, so only brackets deepen the recursion. A matrix row is its position and either
a list of expressions or, if it holds plain numbers, a block of such rows.
"""

import re
from array import array
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io import limits

Node = tuple[Any, ...]

_SPACE = re.compile(r"(?:[ \t\f\xa0]++|\.\.\.[^\n]*+\n?)*+")
_GAP = re.compile(r"(?:[\s;,]++|[%#][^\n]*+|\.\.\.[^\n]*+)*+")
_NAME = re.compile(r"[A-Za-z]\w*+", re.ASCII)
_NUMBER = re.compile(
    r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w)", re.ASCII
)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_PLAIN_ROW = re.compile(r"(?:[-+0-9.eE \t,]++|Inf)++(?=[;\n%\]])")
_OPERATOR = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/]")
_POWER = re.compile(r"\.?\^")
_FIELD = re.compile(r"\.([A-Za-z]\w*+)", re.ASCII)
_TARGETS = re.compile(r"\[((?:[\w\s,~]|\.\.\.[^\n]*+)*+)\][ \t]*=(?!=)", re.ASCII)
_COMMAND = re.compile(r"(clc|close|format|clear|clearvars)\b([\w \t]*+)(?=[;,\n%])")
_HEADER = re.compile(
    r"(?:\[?([\w \t,]*+)\]?[ \t]*=)?(?:\s|\.\.\.)*+[\w-]++[ \t]*(?:\([\w \t,~]*\))?"
)
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)

_LEVELS = [("||",), ("&&",), ("|",), ("&",), ("==", "~=", "!=", "<", "<=", ">", ">="), (":",)]
_LEVELS += [("+", "-"), ("*", "/", ".*", "./")]
_LEVEL_OF = {operator: level for level, group in enumerate(_LEVELS) for operator in group}
_CLOSERS = ("end", "endif", "endfunction", "else", "elseif")
_REFUSED = ("for", "parfor", "while", "switch", "try", "global", "persistent", "do", "function")

MEND = "compute the values elsewhere and type them in, or save the case as a .mat file"


class Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.depth = text + "\n", 0, 0
        self._blank_block_comments()

    def _blank_block_comments(self) -> None:
        pieces, depth, start = [], 0, 0
        for mark in _BLOCK_MARK.finditer(self.text):
            if mark[1] == "{":
                if not depth:
                    pieces.append(self.text[start : mark.start()])
                    start = mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if not depth:
                    pieces.append("\n" * self.text.count("\n", start, mark.end()))
                    start = mark.end()
        if depth:
            self.fail("this block comment is never closed; add a line with %}", start)
        self.text = "".join(pieces) + self.text[start:]

    def fail(self, message: str, at: int | None = None, kind: type = InputError) -> NoReturn:
        at = min(self.at if at is None else at, len(self.text) - 1)
        line = self.text.count("\n", 0, at) + 1
        raise kind(f"line {line}: {message}") from None

    def _unexpected(self, wanted: str) -> NoReturn:
        found = self.text[self.at : self.at + 20].partition("\n")[0]
        self.fail(f"expected {wanted}, but found {repr(found) if found else 'the end of the line'}")

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.at)
        if found:
            self.at = found.end()
        return found

    def _peek(self) -> str:
        """The next character after any space."""
        self._match(_SPACE)
        return self.text[self.at : self.at + 1]

    def _take(self, character: str) -> bool:
        found = self._peek() == character
        self.at += found
        return found

    def _deeper(self) -> None:
        self.depth += 1
        if self.depth > limits.NESTING:
            self.fail(f"this is nested more than {limits.NESTING} deep, which is the limit")

    def _keyword(self) -> str:
        """The word that starts the next statement."""
        self._match(_GAP)
        word = _NAME.match(self.text, self.at)
        return word[0] if word else ""

    def header(self) -> list[str]:
        """The names that the file's function returns, or none for a script."""
        if self._keyword() != "function":
            return []
        self.at += len("function")
        self._peek()
        found = self._match(_HEADER) or self._unexpected("function mpc = name")
        return _NAME.findall(found[1] or "")

    def program(self) -> Iterator[Node]:
        yield from self._block()
        if self._keyword() in ("end", "endfunction"):
            self._match(_NAME)
            self._keyword()
        if self.at < len(self.text):
            self.fail("nothing may follow the end of the case function; remove it")

    def _block(self) -> Iterator[Node]:
        """Statements, each as (kind, position, ...), up to a closing word."""
        while (word := self._keyword()) not in _CLOSERS and self.at < len(self.text):
            start = self.at
            if word in _REFUSED:
                self.fail(f"'{word}' needs MATLAB; {MEND}", kind=UnsupportedError)
            statement = self._conditional() if word == "if" else self._simple(word)
            if self._peek() not in ";,\n%#":
                self._unexpected("the end of the statement")
            yield (statement[0], start, *statement[1:])

    def _conditional(self) -> Node:
        self._deeper()
        branches, word, start = [], "if", self.at
        while word in ("if", "elseif", "else"):
            self.at += len(word)
            condition = ("value", np.ones((1, 1))) if word == "else" else self._expression(False)
            branches.append((condition, list(self._block())))
            word = self._keyword()
        if word not in ("end", "endif"):
            self.fail("this 'if' has no 'end'", start)
        self.at += len(word)
        self.depth -= 1
        return ("if", branches)

    def _simple(self, word: str) -> Node:
        if word in ("return", "define_constants"):
            self.at += len(word)
            return (word,)
        if command := self._match(_COMMAND):
            return ("clear", command[2].split()) if command[1].startswith("clear") else ("nothing",)
        if targets := self._match(_TARGETS):
            names = re.findall(r"\w+|~", re.sub(r"\.\.\..*", " ", targets[1]))
            return ("unpack", names, self._expression(False))
        left = self._expression(False)
        return ("assign", left, self._expression(False)) if self._take("=") else ("show", left)

    def _operator(self, in_matrix: bool) -> str:
        """The binary operator ahead, if any. In a matrix, `1 -2` is two elements."""
        after_space = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
        found = _OPERATOR.match(self.text, after_space)
        if not found:
            return ""
        is_sign = found[0] in "+-" and after_space > self.at
        if in_matrix and is_sign and _SPACE.match(self.text, found.end())[0] == "":  # type: ignore[index]
            return ""
        return found[0]

    def _expression(self, in_matrix: bool, lowest: int = 0) -> Node:
        left = self._signed(in_matrix, powers=True)
        while (level := _LEVEL_OF.get(self._operator(in_matrix), -1)) >= lowest:
            links = []
            self._deeper()
            while (operator := self._operator(in_matrix)) in _LEVELS[level]:
                self._peek()
                self.at += len(operator)
                links.append((operator, self._expression(in_matrix, level + 1)))
            self.depth -= 1
            is_range = links[0][0] == ":"
            left = ("range", [left, *(e for _, e in links)]) if is_range else ("chain", left, links)
        return left

    def _signed(self, in_matrix: bool, powers: bool) -> Node:
        self._deeper()
        sign = self._peek()
        if sign and sign in "+-~!":
            self.at += 1
            node: Node = ("unary", sign, self._signed(in_matrix, powers))
        else:
            node = self._postfix(in_matrix, powers)
        self.depth -= 1
        return node

    def _postfix(self, in_matrix: bool, powers: bool) -> Node:
        node, steps = self._primary(), list[tuple[str, Any]]()
        while True:
            before = self.at
            ahead = self._peek()
            attached = self.at == before or not in_matrix
            if powers and (power := self._match(_POWER)):
                steps.append((power[0], self._signed(in_matrix, powers=False)))
            elif powers and attached and self.text.startswith(("'", ".'"), self.at):
                self.at += 1 + (ahead == ".")
                steps.append(("'", None))
            elif attached and ahead in ("(", "{"):
                self.at += 1
                steps.append((ahead, self._arguments(")" if ahead == "(" else "}")))
            elif attached and (field := self._match(_FIELD)):
                steps.append((".", field[1]))
            else:
                self.at = before
                return ("access", node, steps) if steps else node

    def _arguments(self, closer: str) -> list[Node]:
        arguments: list[Node] = []
        while not self._take(closer):
            if arguments and not self._take(","):
                self._unexpected(f"',' or '{closer}'")
            arguments.append(("all",) if self._take(":") else self._expression(False))
        return arguments

    def _primary(self) -> Node:
        if number := self._match(_NUMBER):
            return ("value", np.full((1, 1), float(number[0].lower().replace("d", "e"))))
        if name := self._match(_NAME):
            return ("end",) if name[0] == "end" else ("name", name[0])
        if string := self._match(_STRING):
            return ("value", string[0][1:-1].replace(string[0][0] * 2, string[0][0]))
        if self._take("("):
            inner = self._expression(False)
            return ("chain", inner, []) if self._take(")") else self._unexpected("')'")
        if self._take("["):
            return ("matrix", self._rows("]"))
        return ("cell", self._rows("}")) if self._take("{") else self._unexpected("a value")

    def _rows(self, closer: str) -> list[tuple[int, Any]]:
        rows: list[tuple[int, Any]] = []
        opened, block, width = self.at, array("d"), 0
        while self._match(_GAP) and not self._take(closer):
            start = self.at
            if start >= len(self.text):
                self.fail(f"this bracket is never closed; add the missing {closer}", opened - 1)
            numbers = self._plain_row()
            if not numbers:
                rows.append((start, self._elements(closer)))
            elif len(numbers) != width:
                block = array("d")
                rows.append((start, (block, len(numbers))))
            block.extend(numbers)
            width = len(numbers)
        return rows

    def _plain_row(self) -> list[float]:
        """A row of nothing but numbers. Large files consist of these, so they skip the grammar."""
        found = _PLAIN_ROW.match(self.text, self.at)
        if not found or ("," in found[0] and re.search(r",\s*+,", found[0])):
            return []
        try:
            numbers = list(map(float, found[0].replace(",", " ").split()))
        except ValueError:
            return []
        self.at = found.end()
        return numbers

    def _elements(self, closer: str) -> list[Node]:
        elements = []
        while True:
            elements.append(self._expression(True))
            before = self.at
            self._take(",")
            if self._peek() in ";\n%#" + closer:
                return elements
            if self.at == before:
                self._unexpected(f"a space, ',', ';' or '{closer}'")
