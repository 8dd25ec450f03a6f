"""`jaxndo solve` on TSPLIB files."""

from argparse import Namespace

from jaxndo.cli.format import Format, Job
from jaxndo.cli.sizing import sized_job
from jaxndo.formats.text import Text
from jaxndo.formats.tsplib import is_tsplib, read_tsplib
from jaxndo.problems import held_karp, held_karp_domain


def _load(text: Text, options: Namespace) -> list[Job]:
    distances = read_tsplib(text)
    box, output = lambda: held_karp_domain(distances), lambda solution: {"multipliers": solution.x}
    return [sized_job(held_karp(distances), "Held-Karp bound", box, output=output)]


FORMAT = Format(
    name="tsp",
    title="TSPLIB's symmetric travelling salesman problems: the Held-Karp bound",
    file_names=r"\.a?tsp$",
    recognizes=is_tsplib,
    load=_load,
)
