"""A cursor over MATLAB text that knows its comments, continuations and line numbers."""

import re
from bisect import bisect_left

from dvoc.common.errors import InputError, quoted

_GAP = re.compile(r"(?:[^\S\n]++|\.\.\.[^\n]*+\n?|[%#][^\n]*+)*+")
_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")


class Scanner:
    def __init__(self, text: str) -> None:
        self._lines = _without_block_comments(text.split("\n"))
        self._text = "\n".join(self._lines) + "\n"
        self._line_ends = [match.start() for match in re.finditer("\n", self._text)]
        self.position = 0

    @property
    def line(self) -> int:
        return min(bisect_left(self._line_ends, self.position) + 1, len(self._lines))

    def sees(self, pattern: str) -> re.Match[str] | None:
        """Look right at the cursor, where a space counts."""
        return re.compile(pattern).match(self._text, self.position)

    def skip_gap(self) -> None:
        gap = _GAP.match(self._text, self.position)
        assert gap
        self.position = gap.end()

    def take(self, pattern: str) -> str | None:
        """Move past the next thing if it matches. Otherwise stay, before any space."""
        before = self.position
        self.skip_gap()
        match = self.sees(pattern)
        self.position = match.end() if match else before
        return match[0] if match else None

    def expect(self, pattern: str, what: str) -> str:
        if (text := self.take(pattern)) is None:
            self.skip_gap()
            rest = self._text[self.position : self.position + 80].partition("\n")[0]
            found = quoted(rest, 20) if rest else "the end of the line"
            raise self.refusal(f"expected {what}, not {found}")
        return text

    def refusal(self, why: str, line: int | None = None) -> InputError:
        line = line or self.line
        return InputError(
            f"line {line}: {why}, in {quoted(' '.join(self._lines[line - 1].split()))}"
        )


def _without_block_comments(lines: list[str]) -> list[str]:
    kept: list[str] = []
    opened: list[int] = []
    for number, line in enumerate(lines, 1):
        mark = _BLOCK_MARK.fullmatch(line)
        if mark and mark[1] == "{":
            opened.append(number)
        kept.append("" if opened else line)
        if mark and mark[1] == "}" and opened:
            opened.pop()
    if opened:
        raise InputError(f"line {opened[0]}: this block comment is never closed")
    return kept
