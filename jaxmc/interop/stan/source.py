"""What a Stan program's text says that its runtime does not tell. Stan has already accepted it."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

_COMMENT_OR_STRING = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r'#include\s+(?:"([^"\n]+)"|<([^>\n]+)>|(\S+))')
_INNERMOST = re.compile(r"\([^(){}\[\]]*\)|\[[^(){}\[\]]*\]|(\{[^(){}\[\]]*\})")
_DECLARATION = re.compile(r"\s*(?:array\s+)?(\w+)\b\s*(?:<[^>]*>)?\s*([A-Za-z].*)", re.DOTALL)
_OUTCOME = re.compile(r"(?:^|[;{})]|else)([^;{}~]*)~|_l(?:u?p[dm]f|c?cdf)\s*\(([^|]*)\|")


def read_text(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig")


def _whole(text: str, folders: Sequence[Path]) -> str:
    """With no comments, and with what it includes."""

    def included(match: re.Match[str]) -> str:
        paths = (folder / (match[1] or match[2] or match[3]) for folder in folders)
        return _whole(read_text(next(filter(Path.is_file, paths))), folders)

    bare = _COMMENT_OR_STRING.sub(lambda x: x[0] if x[0].startswith('"') else " ", text)
    return _INCLUDE.sub(included, bare)


def _blocks(text: str) -> dict[str, str]:
    blocks, depth, start, opening = {}, 0, 0, 0
    for brace in re.finditer(r"[{}]", text):
        opening = brace.start() if not depth else opening
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            blocks[" ".join(text[start:opening].split())] = text[opening + 1 : brace.start()]
            start = brace.end()
    return blocks


class Source:
    """`blocks` has the body of each block, by its name."""

    def __init__(self, text: str, folders: Sequence[Path]) -> None:
        code = re.sub(r'"[^"\n]*"', '""', _whole(text, folders))
        self.blocks = _blocks(code)
        self.digest = hashlib.sha256("".join(code.split()).encode()).hexdigest()[:16]
        self.drops_constants = bool(re.search(r"~|_lup[dm]f\b", code))

    def declared(self, block: str) -> dict[str, str]:
        """The type of the elements of each variable that a block declares, such as `int`."""
        body, count = self.blocks.get(block, ""), 1
        while count:
            body, count = _INNERMOST.subn(lambda x: ";" if x[1] else " ", body)
        found: dict[str, str] = {}
        for match in filter(None, map(_DECLARATION.fullmatch, body.split(";"))):
            if match[1] not in ("for", "while", "if", "else", "profile"):
                found |= dict.fromkeys(re.findall(r"(?:^|,)\s*(\w+)", match[2]), match[1])
        return found

    def outcomes(self) -> list[str]:
        """The data that the model gives a distribution: the first name that is left of a `~`, or of
        the `|` in a density."""
        firsts = set()
        for match in _OUTCOME.finditer(self.blocks.get("model", "")):
            side = re.sub(
                r"^\s*(?:(?:for|if|while)\s*\(.*\)\s+|else\s+)", "", match[1] or match[2] or ""
            )
            firsts.update(re.findall(r"\b[A-Za-z]\w*\b(?!\s*\()", side)[:1])
        return [name for name in self.declared("data") if name in firsts]
