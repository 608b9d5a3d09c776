"""Where the manual is, what it says about some words, and which of its entries explains a message.

Each entry of the page "When it stops" quotes its messages, with an ellipsis for whatever varies. So the page
itself is the only table, and it serves logs of any age, which hold nothing but the text.
"""

import re
import sys
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import resources

CONTENTS, WHEN_IT_STOPS = "README.md", "when-it-stops.md"
# Endings, and kinds of event, that always have an entry.
GRAVE = ("tripped", "trip", "fault")
VARIES = "\N{HORIZONTAL ELLIPSIS}"


def manual_folder() -> Path:
    is_package = getattr(sys, "frozen", False)
    return (Path(sys.executable).resolve().parent if is_package else resources.FOLDER.parent) / "docs"


def anchor_of(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@dataclass(frozen=True)
class Explanation:
    heading: str
    quotes: tuple[str, ...]

    @property
    def anchor(self) -> str:
        return anchor_of(self.heading)


@cache
def explanations() -> tuple[Explanation, ...]:
    try:
        page = (manual_folder() / WHEN_IT_STOPS).read_text("utf-8")
    except (OSError, ValueError):
        return ()
    return tuple(
        Explanation(entry.partition("\n")[0], tuple(re.findall(r"(?m)^> (.+)", entry)))
        for entry in page.split("\n### ")[1:]
    )


def is_quoted(quote: str, message: str) -> bool:
    for piece in quote.split(VARIES):
        if (start := message.find(piece.strip())) < 0:
            return False
        message = message[start + len(piece.strip()) :]
    return True


@lru_cache(256)
def explanation_of(message: str, is_grave: bool = False) -> Explanation | None:
    """The first entry that quotes it. The page's last entry is for any other trip or fault."""
    entries = explanations() if message else ()
    quoting = (each for each in entries if any(is_quoted(quote, message) for quote in each.quotes))
    return next(quoting, entries[-1] if entries and is_grave else None)


@dataclass(frozen=True)
class Section:
    page: str
    page_title: str
    heading: str


def sections_about(search: str) -> list[Section]:
    """Those that have every word. One with the words in its heading comes first, then one that has many."""
    words, folder, found = search.casefold().split(), manual_folder(), []
    for path in sorted(folder.rglob("*.md")) if words else ():
        # A comment in an example looks like a heading.
        page = re.sub(r"(?ms)^```.*?^```", lambda code: code[0].replace("#", ""), path.read_text("utf-8"))
        parts = re.split(r"(?m)^#+ (.+)\n", page)[1:]
        for heading, text in zip(parts[::2], parts[1::2], strict=True):
            whole = " ".join(f"{heading} {text}".casefold().split())
            if all(word in whole for word in words):
                rank = (sum(word in heading.casefold() for word in words), whole.count(" ".join(words)))
                section = Section(path.relative_to(folder).as_posix(), parts[0], heading.replace("`", ""))
                found.append((rank, section))
    return [section for _, section in sorted(found, key=lambda each: each[0], reverse=True)]
