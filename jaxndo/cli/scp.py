"""`jaxndo solve` on OR-Library's set covering files."""

from argparse import Namespace

from jaxndo.cli.format import Format, Job
from jaxndo.cli.sizing import sized_job
from jaxndo.formats.set_cover import LAYOUTS, is_set_cover, read_set_cover
from jaxndo.formats.text import Text
from jaxndo.problems import set_cover_domain, set_cover_dual


def _load(text: Text, options: Namespace) -> list[Job]:
    data = read_set_cover(text, options.layout)
    problem = set_cover_dual(data, heuristic=options.heuristic)
    return [sized_job(problem, "LP bound on the least cost", lambda: set_cover_domain(data))]


FORMAT = Format(
    name="scp",
    title="OR-Library's set covering problems: the LP bound",
    file_names=r"^(scp|rail)|\.scp$",
    recognizes=is_set_cover,
    load=_load,
    flags={
        "--layout": {
            "type": str.lower,
            "choices": LAYOUTS,
            "help": "what the file lists, one by one; default: whichever fits",
        }
    },
)
