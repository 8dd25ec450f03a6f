"""Solve the problems in a file."""

import os
import sys
import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

import jax

import jaxndo
from jaxndo.cli import results, table
from jaxndo.cli.arguments import UsageError, integer, number
from jaxndo.cli.cache import compilation_cache
from jaxndo.cli.format import Fields, Format, Job
from jaxndo.cli.methods import METHODS, method_name
from jaxndo.formats.writing import write_atomically
from jaxndo.problems import BlockDual, ModelError
from jaxndo.problems.problem import Options

PROGRESS_DELAY = 1.0
"""Seconds, so that a short solve prints nothing but its result."""


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the command's flags, and those of each format."""
    add = parser.add_argument
    add("file", type=Path, help="the problem file; companion files are found beside it")
    add("--format", type=str.lower, choices=list(table.FORMATS), help="default: guessed")
    add("--method", type=method_name, metavar="NAME", help=f"{', '.join(METHODS)}; default: by the format")
    add("--rtol", type=number(0, 1), metavar="R", help="relative tolerance")
    add("--atol", type=number(0), metavar="A", help="absolute tolerance")
    add("--max-calls", type=integer(1), metavar="N", help="most oracle calls for each problem")
    add("--max-seconds", type=number(0), metavar="S", help="most time for each solve, compilation aside")
    add("--bound", type=number(), metavar="B", help="a known bound on the far side of the optimal value")
    add(
        "--primal-tol", type=number(0), metavar="V", help="the most that the primal may violate a relaxed row"
    )
    add("--heuristic", action="store_true", help="also look for a feasible solution")
    add("--json", action="store_true", help="print one line of JSON for each problem")
    add("--output", type=Path, metavar="PATH", help="write the multipliers and the primal solution there")
    add("--no-cache", action="store_true", help="keep no compiled programs in the user's cache folder")
    declared: set[str] = set()
    for known in table.FORMATS.values():
        group = parser.add_argument_group(f"--format {known.name}", known.title)
        for flag, keywords in known.flags.items():
            if flag not in declared:
                group.add_argument(flag, **keywords)
        declared.update(known.flags)
    parser.set_defaults(default_of=parser.get_default)


def run(options: Namespace) -> bool:
    """Solve and report each problem in turn, and say whether all were solved."""
    with compilation_cache(enabled=not options.no_cache):
        try:
            return _solve_file(options)
        except ModelError as error:
            raise UsageError(f"{options.file}: {error}") from error


def _solve_file(options: Namespace) -> bool:
    if options.output:
        _check_output(options.output, options.file)
    try:
        file_format, jobs = table.load(options)
    except ImportError as error:
        raise UsageError(f"{options.file}: {error}") from error
    _refuse_foreign_flags(file_format, options)
    _refuse_idle_flags(jobs[0], options)

    solved, written = True, []
    for index, job in enumerate(jobs, 1):
        name = options.file.name + (f"#{index}" if len(jobs) > 1 else "")
        solution, fields = _solve(job, options)
        line = {"problem": name, "format": file_format.name, **fields}
        print(results.as_json(line) if options.json else results.as_text(name, fields), flush=True)
        if not solution.success:
            solved = False
            print(f"jaxndo: {name}: {solution.message}", file=sys.stderr)
        if options.output and job.write:
            written.append(job.write(solution))
        elif options.output:
            written.append(results.as_json({**line, **job.output(solution)}) + "\n")
    if options.output:
        try:
            write_atomically(options.output, "".join(written))
        except OSError as error:
            raise UsageError(f"{options.output}: cannot write it: {error.strerror}") from error
    return solved


def _solve(job: Job, options: Namespace) -> tuple[jaxndo.Solution, Fields]:
    settings = _settings(job, options)
    began = time.perf_counter()
    try:
        solution = jax.block_until_ready(job.problem.solve(**settings))
    except (TypeError, ValueError) as error:
        if options.method is None or isinstance(error, ModelError):
            raise
        raise UsageError(f"{options.file}: --method {options.method} does not apply: {error}") from error
    seconds = round(time.perf_counter() - began, 3)
    method = type(settings["method"]).__name__
    return solution, {**results.summarize(job, solution), "seconds": seconds, "method": method}


def _settings(job: Job, options: Namespace) -> Options:
    """The job's own options of `solve`, overridden by the flags that were given."""
    settings = {"method": jaxndo.ProximalBundle(), **job.options}
    for name in ("rtol", "atol", "max_calls", "max_seconds", "primal_tol"):
        if getattr(options, name) is not None:
            settings[name] = getattr(options, name)
    if sys.stderr.isatty():
        settings["progress"] = PROGRESS_DELAY
    if options.method:
        settings["method"] = METHODS[options.method]()
        settings.pop("domain", None)  # a large dual's box, which not every method takes
    if options.bound is not None:
        side = "upper_bound" if job.problem.maximize else "lower_bound"
        settings[side] = -options.bound if job.negated else options.bound
    return settings


def _refuse_foreign_flags(file_format: Format, options: Namespace) -> None:
    for other in table.FORMATS.values():
        for flag, keywords in other.flags.items():
            name = keywords.get("dest", flag.lstrip("-").replace("-", "_"))
            if flag not in file_format.flags and getattr(options, name) != options.default_of(name):
                raise UsageError(f"{options.file}: {flag} is for {other.name} files, not {file_format.name}")


def _refuse_idle_flags(job: Job, options: Namespace) -> None:
    fun = getattr(job.problem, "fun", None)
    relaxes_rows = isinstance(fun, jaxndo.Lagrangian)
    if options.primal_tol is not None and not relaxes_rows:
        raise UsageError(f"{options.file}: --primal-tol is for gap, lotsizing, scp and uc files")
    if options.heuristic and not (isinstance(job.problem, BlockDual) or getattr(fun, "heuristic", None)):
        files = "mps, lp, lotsizing, scp and uc files, smps with integers, and --relax jobs"
        raise UsageError(f"{options.file}: --heuristic is for {files}")


def _check_output(output: Path, source: Path) -> None:
    """Refuse a path that cannot be written before the solve, and not after it."""
    if os.path.isdir(output):
        raise UsageError(f"{output}: cannot write it: it is a folder")
    if not os.path.isdir(output.parent):
        raise UsageError(f"{output}: cannot write it: there is no folder {output.parent}")
    if not os.access(output if os.path.exists(output) else output.parent, os.W_OK):
        raise UsageError(f"{output}: cannot write it: permission denied")
    if os.path.exists(output) and os.path.exists(source) and output.samefile(source):
        raise UsageError(f"{output}: --output would replace the problem file")
