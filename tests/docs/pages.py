"""The manual's pages, taken apart."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    str(path.relative_to(ROOT)) for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
)
_FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    prose: str
    """What stands between it and the block before."""
    language: str
    text: str


def blocks(page):
    parts = _FENCE.split((ROOT / page).read_text(encoding="utf-8"))
    return [Block(*parts[k : k + 3]) for k in range(0, len(parts) - 1, 3)]


def prose(page):
    return _FENCE.sub("", (ROOT / page).read_text(encoding="utf-8"))


def commands(block):
    """Each with the output that a `console` block shows for it."""
    if block.language == "console":
        shown = (part.partition("\n") for part in re.split(r"(?m)^\$ ", block.text)[1:])
        return [(command, output) for command, _, output in shown]
    whole = []
    for line in block.text.replace("\\\n", "").splitlines():
        if whole and whole[-1].count('"') % 2:
            whole[-1] += f"\n{line}"
        elif line.strip():
            whole.append(line)
    return [(command, "") for command in whole]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
