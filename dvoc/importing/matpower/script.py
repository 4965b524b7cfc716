"""The assignments of a MATPOWER `.m` file. Any other statement is refused, never skipped."""

import re

import numpy as np

from dvoc.common.errors import quoted
from dvoc.importing.matpower.columns import INDEX_FUNCTIONS
from dvoc.importing.matpower.expressions import NAME, Evaluator, Value, scalar
from dvoc.importing.matpower.scanner import Scanner

_NAMES = rf"\[(?:[\s,~]|{NAME}|\.\.\.[^\n]*+)*+\]"
_NO_ARGUMENTS = r"\([ \t]*\)"
_ONLY_ASSIGNMENTS = "a case is never run as code, and only assignments are read"


def read_script(text: str) -> dict[str, Value]:
    """The fields of the case that the text builds."""
    script = _Script(text)
    try:
        with np.errstate(all="ignore"):
            return script.fields()
    except RecursionError:
        raise script.scanner.refusal("this is nested too deeply") from None


class _Script:
    def __init__(self, text: str) -> None:
        self.scanner = Scanner(text)
        self._variables: dict[str, Value] = {}
        self._evaluator = Evaluator(self.scanner, self._variables)

    def fields(self) -> dict[str, Value]:
        outputs = self._header()
        while self._next_statement():
            if self.scanner.take(r"(?:end|endfunction|return)\b"):
                self._expect_no_more()
                break
            self._statement()
            self.scanner.expect("[;,\n]", "the end of the statement")
        if len(outputs) > 1:
            # Version 1 of the format returns its matrices one by one.
            roles = zip(("baseMVA", "bus", "gen", "branch"), outputs, strict=False)
            return {role: self._variables[name] for role, name in roles if name in self._variables}
        prefix = f"{outputs[0]}."
        return {
            name.removeprefix(prefix): value
            for name, value in self._variables.items()
            if name.startswith(prefix)
        }

    def _header(self) -> list[str]:
        """The names of what the function returns."""
        scanner = self.scanner
        if not (self._next_statement() and scanner.take(r"function\b")):
            return ["mpc"]
        outputs = _names_in(scanner.expect(f"{NAME}|{_NAMES}", "the function's result"))
        scanner.expect("=", '"="')
        scanner.expect(r"[\w.-]+", "the function's name")
        scanner.take(r"\([\w \t,]*\)")
        return outputs or ["mpc"]

    def _next_statement(self) -> bool:
        while self.scanner.take("[;,\n]"):
            pass
        self.scanner.skip_gap()
        return not self.scanner.sees(r"\Z")

    def _expect_no_more(self) -> None:
        while self._next_statement():
            if not self.scanner.take(r"(?:end|endfunction)\b"):
                raise self.scanner.refusal("this comes after the end of the case")

    def _statement(self) -> None:
        scanner, line = self.scanner, self.scanner.line
        if names := scanner.take(_NAMES):
            self._name_columns(_names_in(names))
        elif scanner.take(r"define_constants\b"):
            for columns in INDEX_FUNCTIONS.values():
                self._variables |= {name: scalar(number) for name, number in columns.items()}
        elif (name := scanner.take(NAME)) and scanner.take("=(?!=)"):
            self._assign(name, line)
        elif name in self._variables and scanner.take(r"\("):
            self._assign_part(name)
        else:
            raise scanner.refusal(_ONLY_ASSIGNMENTS)

    def _name_columns(self, names: list[str]) -> None:
        scanner = self.scanner
        scanner.expect("=", '"="')
        function = scanner.expect(NAME, "a name")
        if function not in INDEX_FUNCTIONS:
            raise scanner.refusal(_ONLY_ASSIGNMENTS)
        scanner.take(_NO_ARGUMENTS)
        numbers = INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise scanner.refusal(f"{function} gives only {len(numbers)} values")
        self._variables |= dict(zip(names, map(scalar, numbers), strict=False))

    def _assign(self, name: str, line: int) -> None:
        if any(other.startswith(f"{name}.") for other in self._variables):
            raise self.scanner.refusal(f"this replaces the whole of {quoted(name)}")
        if self.scanner.take(rf"struct\b(?:{_NO_ARGUMENTS})?"):
            self._variables.pop(name, None)
        else:
            self._variables[name] = self._evaluator.expression()._replace(line=line)

    def _assign_part(self, name: str) -> None:
        evaluator, old = self._evaluator, self._variables[name]
        evaluator.spend(evaluator.numbers(old).size)
        matrix = evaluator.numbers(old).copy()
        rows, columns = evaluator.subscripts(matrix)
        self.scanner.expect("=", '"="')
        new, shape = evaluator.numbers(evaluator.expression()), (rows.size, columns.size)
        if new.size != 1 and new.shape != shape and not (1 in shape and new.T.shape == shape):
            raise self.scanner.refusal(
                "cannot put {}×{} numbers in {}×{} places".format(*new.shape, *shape)
            )
        matrix[rows, columns] = new if new.size == 1 else new.reshape(shape)
        self._variables[name] = old._replace(data=matrix)


def _names_in(text: str) -> list[str]:
    return re.findall(f"{NAME}|~", re.sub(r"\.\.\..*", "", text))
