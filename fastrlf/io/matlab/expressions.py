"""Parse a MATLAB expression. Within a matrix a space may part two elements, hence `in_matrix`."""

import re
from array import array

from fastrlf.io.matlab import syntax
from fastrlf.io.matlab.scanner import NAME, Scanner
from fastrlf.io.matlab.syntax import Expression, MatrixRow, Suffix
from fastrlf.io.matlab.values import scalar

# A point belongs to the number, unless it starts an operator such as .* or the "..." of a line.
_NUMBER = re.compile(
    r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?(?!\w)", re.ASCII
)
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_BINARY_OPERATOR = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/]")
_POWER_OPERATOR = re.compile(r"\.?\^")
_TRANSPOSE = re.compile(r"\.?'")
_FIELD = re.compile(r"\.([A-Za-z]\w*+)", re.ASCII)
_PLAIN_ROW = re.compile(r"(?:[-+0-9.eE \t,]++|Inf)++(?=[;\n%\]])")
_EMPTY_ELEMENT = re.compile(r",\s*+,")

# The binary operators, from those that bind most loosely.
_PRECEDENCE = [
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
]
_LEVEL_OF = {operator: level for level, group in enumerate(_PRECEDENCE) for operator in group}
_NO_LEVEL = -1


class ExpressionParser:
    """Each method reads what it is named after, and leaves the scanner behind it."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner

    def expression(self, in_matrix: bool = False, lowest_level: int = 0) -> Expression:
        """An expression, as far as its operators have at least this level of precedence."""
        left = self._signed(in_matrix, takes_powers=True)
        while True:
            level = _LEVEL_OF.get(self._operator_ahead(in_matrix), _NO_LEVEL)
            if level < lowest_level:
                return left
            links = self._links(level, in_matrix)
            if level == _LEVEL_OF[":"]:
                left = syntax.Range([left, *(operand for _, operand in links)])
            else:
                left = syntax.Chain(left, links)

    def _links(self, level: int, in_matrix: bool) -> list[tuple[str, Expression]]:
        """All operators of one level that follow, each with its right operand."""
        scanner = self._scanner
        links = []
        scanner.descend()
        while (operator := self._operator_ahead(in_matrix)) in _PRECEDENCE[level]:
            scanner.position = scanner.end_of_space(scanner.position) + len(operator)
            links.append((operator, self.expression(in_matrix, level + 1)))
        scanner.ascend()
        return links

    def _operator_ahead(self, in_matrix: bool) -> str:
        """The binary operator that comes next, if any. In a matrix, `1 -2` is two elements."""
        scanner = self._scanner
        start = scanner.end_of_space(scanner.position)
        operator = _BINARY_OPERATOR.match(scanner.text, start)
        if not operator:
            return ""
        if in_matrix and operator[0] in ("+", "-"):
            has_space_before = start > scanner.position
            has_space_after = scanner.end_of_space(operator.end()) > operator.end()
            if has_space_before and not has_space_after:
                return ""
        return operator[0]

    def _signed(self, in_matrix: bool, takes_powers: bool) -> Expression:
        """An operand with any signs. An exponent takes no powers, as a^b^c is (a^b)^c."""
        scanner = self._scanner
        scanner.descend()
        sign = scanner.peek()
        expression: Expression
        if sign in ("+", "-", "~", "!"):
            scanner.position += 1
            expression = syntax.Unary(sign, self._signed(in_matrix, takes_powers))
        else:
            expression = self._suffixed(in_matrix, takes_powers)
        scanner.ascend()
        return expression

    def _suffixed(self, in_matrix: bool, takes_powers: bool) -> Expression:
        base = self._primary()
        suffixes = []
        while (suffix := self._suffix(in_matrix, takes_powers)) is not None:
            suffixes.append(suffix)
        return syntax.Suffixed(base, suffixes) if suffixes else base

    def _suffix(self, in_matrix: bool, takes_powers: bool) -> Suffix | None:
        """The suffix that comes next, if any. In a matrix, `k (1)` is two elements."""
        scanner = self._scanner
        start = scanner.position
        character = scanner.peek()
        if takes_powers and (power := scanner.match(_POWER_OPERATOR)):
            return syntax.Power(power[0], self._signed(in_matrix, takes_powers=False))
        if scanner.position == start or not in_matrix:
            if character == "(":
                return syntax.Arguments(self._arguments(closer=")"))
            if character == "{":
                return syntax.CellSubscripts(self._arguments(closer="}"))
            if takes_powers and scanner.match(_TRANSPOSE):
                return syntax.Transpose()
            if field := scanner.match(_FIELD):
                return syntax.Field(field[1])
        scanner.position = start  # the space may part two elements
        return None

    def _arguments(self, closer: str) -> list[Expression]:
        """From the opening bracket to the closing one."""
        scanner = self._scanner
        scanner.position += 1
        arguments: list[Expression] = []
        while not scanner.take(closer):
            if arguments and not scanner.take(","):
                scanner.fail_expecting(f"',' or '{closer}'")
            arguments.append(syntax.Colon() if scanner.take(":") else self.expression())
        return arguments

    def _primary(self) -> Expression:
        """A number, a name, a text, or something in brackets."""
        scanner = self._scanner
        if number := scanner.match(_NUMBER):
            return syntax.Constant(scalar(float(number[0].lower().replace("d", "e"))))
        if name := scanner.match(NAME):
            return syntax.End() if name[0] == "end" else syntax.Name(name[0])
        if string := scanner.match(_STRING):
            quote = string[0][0]
            return syntax.Constant(string[0][1:-1].replace(quote * 2, quote))
        if scanner.take("("):
            inner = self.expression()
            if not scanner.take(")"):
                scanner.fail_expecting("')'")
            return syntax.Chain(inner, links=[])
        if scanner.take("["):
            return syntax.Matrix(self._rows(closer="]"), is_cell_array=False)
        if scanner.take("{"):
            return syntax.Matrix(self._rows(closer="}"), is_cell_array=True)
        scanner.fail_expecting("a value")

    def _rows(self, closer: str) -> list[MatrixRow]:
        """From behind the opening bracket to the closing one."""
        scanner = self._scanner
        opener_position = scanner.position - 1
        rows: list[MatrixRow] = []
        block: syntax.NumberRows | None = None  # the one that the last row belongs to
        while True:
            scanner.skip_gap()
            if scanner.take(closer):
                return rows
            if scanner.is_at_end:
                message = f"this bracket is never closed; add the missing {closer}"
                scanner.fail(message, opener_position)
            position = scanner.position
            numbers = self._plain_row()
            if not numbers:
                block = None
                rows.append(syntax.ExpressionRow(position, self._elements(closer)))
            elif block is not None and block.width == len(numbers):
                block.numbers.extend(numbers)
            else:
                block = syntax.NumberRows(position, array("d", numbers), len(numbers))
                rows.append(block)

    def _plain_row(self) -> list[float]:
        """The row, if it has nothing but numbers. Large files consist of such, so it is quick."""
        scanner = self._scanner
        row = _PLAIN_ROW.match(scanner.text, scanner.position)
        if not row or ("," in row[0] and _EMPTY_ELEMENT.search(row[0])):
            return []
        try:
            numbers = list(map(float, row[0].replace(",", " ").split()))
        except ValueError:  # it has arithmetic, as in 1 - 2
            return []
        scanner.position = row.end()
        return numbers

    def _elements(self, closer: str) -> list[Expression]:
        """The elements of one row of a matrix."""
        scanner = self._scanner
        elements = []
        while True:
            elements.append(self.expression(in_matrix=True))
            end_of_element = scanner.position
            scanner.take(",")
            if scanner.peek() in ";\n%#" + closer:
                return elements
            if scanner.position == end_of_element:
                scanner.fail_expecting(f"a space, ',', ';' or '{closer}'")
