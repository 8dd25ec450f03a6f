"""The table of file formats, and how a file's format is guessed."""

import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxndo.cli import gap, lotsizing, model, scp, smps, tntp, tsp, uc
from jaxndo.cli.format import Format, Job
from jaxndo.formats.model import is_mps
from jaxndo.formats.numbers import starts_with_numbers
from jaxndo.formats.text import OPENING, FormatError, Text, plain_name

_KNOWN = [model.MPS, model.LP, *(module.FORMAT for module in (gap, lotsizing, scp, smps, tntp, tsp, uc))]
FORMATS = {known.name: known for known in _KNOWN}


def load(options: Namespace) -> tuple[Format, Sequence[Job]]:
    """Read the file in the format that `--format` names, or else in the one that fits it."""
    if options.format:
        text, candidates = Text(options.file), [FORMATS[options.format]]
    else:
        text, candidates = _guess(options.file, wants_blocks=bool(options.blocks or options.relax_rows))
    if len(candidates) == 1:
        return candidates[0], candidates[0].load(text, options)

    loaded, failures = [], []
    for candidate in candidates:
        try:
            loaded.append((candidate, candidate.load(text, options)))
        except FormatError as error:
            failures.append((candidate, error))
    if len(loaded) == 1:
        return loaded[0]
    if loaded:
        names = " or ".join(candidate.name for candidate, _ in loaded)
        raise text.error(None, f"the format could be {names}; choose one with --format")
    # A damaged file most likely has the format whose reader got furthest into it.
    candidate, furthest = max(failures, key=lambda pair: (pair[1].path == text.path and pair[1].line) or 0)
    hint = f" (read as {candidate.name}; if the format is another, name it with --format)"
    raise FormatError(furthest.path, furthest.line, furthest.cause + hint)


def _guess(path: Path, wants_blocks: bool) -> tuple[Text, list[Format]]:
    """The file, and the formats that its content points to, or failing that its name, or failing that all.

    A large file must show its format, since every reader in turn would take long to find it wanting.
    """
    unknown = FormatError(path, None, "its format is unknown; name one with --format to see the first fault")

    def screen(start: Text) -> None:
        if not ((starts_with_numbers(start) and not start.is_bulky) or _recognizing(start, FORMATS.values())):
            raise unknown

    text = Text(path, screen)
    named = [known for known in FORMATS.values() if re.search(known.file_names, plain_name(path).name)]
    others = [known for known in FORMATS.values() if known not in named]
    recognized = _recognizing(text, named) or _recognizing(text, others)
    if recognized == [smps.FORMAT] and wants_blocks and is_mps(text):
        recognized = [model.MPS]
    if len(text.content) > OPENING and not recognized:
        raise unknown
    return text, recognized or named or others


def _recognizing(text: Text, formats: Iterable[Format]) -> list[Format]:
    return [known for known in formats if known.recognizes(text)]
