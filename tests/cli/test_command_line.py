"""`jaxndo solve` and `jaxndo demo`, from the arguments to the exit status."""

import functools
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxndo.cli import main
from jaxndo.formats import numbers, text
from tests.support import smps_sample
from tests.support.samples import BY_COLUMN, BY_ROW, GAP, LOTS, SAVED_AS, SYSTEM, TSP, save

CACHE = "jax_compilation_cache_dir"


@pytest.fixture
def run(capsys):
    def command(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return command


def strict_json(lines):
    return [json.loads(line, parse_constant=pytest.fail) for line in lines.splitlines()]


@pytest.fixture
def solve(run, tmp_path):
    """Solve a file whose name says nothing about its format, and return what `--output` wrote."""

    def command(content, *flags):
        path = smps_sample.save(tmp_path) if content is smps_sample else save(tmp_path, content)
        status, out, err = run("solve", path, "--json", "--output", tmp_path / "out", *flags)
        assert (status, err) == (0, "")
        [printed], [written] = strict_json(out), strict_json((tmp_path / "out").read_text())
        assert {"value", "lower", "upper", "status", "calls", "seconds"} <= printed.keys()
        assert printed.items() <= written.items()
        return written

    return command


def near(expected):
    return pytest.approx(np.array(expected), rel=1e-6, abs=1e-6)


def test_tsp_in_every_encoding(solve):
    for encode in SAVED_AS.values():
        result = solve(encode(TSP))
        assert (result["format"], result["value"], len(result["multipliers"])) == ("tsp", near(24), 4)


def test_assignment_in_both_senses(solve):
    least = solve(GAP)
    assert (least["format"], least["value"], least["lower"]) == ("gap", near(17), near(17))
    assert least["multipliers"] == near([1, 0])
    assert least["primal"] == near([[1, 1, 1 / 3], [0, 0, 2 / 3]])
    most = solve(GAP, "--sense", "max", "--bound", 20)
    assert (most["value"], most["upper"], most["primal_cost"]) == (near(23),) * 3
    assert 20 <= most["lower"] <= 23 + 1e-9


def test_knapsack_bound_with_an_incumbent_is_proven(solve):
    result = solve(GAP, "--relax", "jobs", "--heuristic")
    assert (result["status"], result["value"], result["incumbent_cost"]) == ("OPTIMAL", near(18), 18)
    assert np.sum(np.array(result["incumbent"]) * [[4, 5, 6], [7, 8, 9]]) == 18


@pytest.mark.parametrize("content", [BY_ROW, BY_COLUMN])
def test_set_cover(solve, content):
    result = solve(content, "--heuristic")
    assert (result["format"], result["value"], result["incumbent_cost"]) == ("scp", near(5.5), 6)
    assert result["multipliers"] == near([1.5, 0.5, 3.5])
    assert result["primal"] == near([0.5, 0, 0.5, 0.5])
    assert result["incumbent"] == [1, 0, 1, 0]


def test_a_large_dual_ends_with_a_proof(run, tmp_path):
    """Each of 601 rows in a ring has two neighbouring columns, so half of each column is the best cover."""
    rows = (f"2 {row + 1} {(row + 1) % 601 + 1}" for row in range(601))
    path = save(tmp_path, "\n".join(["601 601", "2 " * 601, *rows]))
    status, out, _ = run("solve", path, "--json", "--heuristic", "--max-calls", 300)
    [result] = strict_json(out)
    assert (status, result["method"], result["status"]) == (0, "ProximalBundle", "OPTIMAL")
    assert [result["lower"], result["upper"]] == near([601, 601])
    assert 602 <= result["incumbent_cost"] < 1202


def test_a_method_that_takes_no_domain_gets_no_box(run, tmp_path):
    cities = "".join(f"{city} {10 * city} 0\n" for city in range(1, 502))
    path = save(
        tmp_path, f"TYPE: TSP\nDIMENSION: 501\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n{cities}"
    )
    status, out, _ = run("solve", path, "--json", "--method", "r-algorithm", "--max-calls", 20)
    [result] = strict_json(out)
    assert (status, result["upper"]) == (1, None) and 5000 < result["lower"] <= 10_000


def test_lot_sizing(solve):
    result = solve(LOTS, "--primal-tol", 1e-9)
    assert (result["format"], result["value"]) == ("lotsizing", near(355))
    assert result["primal"]["production"] == near([[50, 0, 40], [0, 60, 0]])


def test_unit_commitment(solve):
    result = solve(SYSTEM)
    assert result["format"] == "uc" and "ramping" in result["what"]
    # Coal alone and then both units is a schedule that costs 1056.875.
    assert result["value"] == near(result["primal_cost"]) and 1000 < result["value"] < 1056.875
    assert np.sum(result["primal"]["output"], axis=0) + result["primal"]["renewable"] == near([45, 80.5])


@pytest.mark.parametrize(
    ("limits", "feasible"),
    [
        ({}, True),
        ({"ramp_up_limit": 15.0}, False),
        ({"ramp_up_limit": 36.0, "power_output_t0": 10.0}, True),
        ({"ramp_up_limit": 32.0, "power_output_t0": 10.0}, False),  # the output fits, but not the reserve
        ({"ramp_down_limit": 5.0, "power_output_t0": 50.0}, False),
        ({"ramp_startup_limit": 20.0}, False),
    ],
)
def test_a_schedule_is_an_incumbent_only_within_the_ramping_limits(run, tmp_path, limits, feasible):
    """Coal gives 40 and then 50; gas starts in the second period with 23.5, and holds the reserve of 8."""
    system = json.loads(SYSTEM)
    for unit in system["thermal_generators"].values():
        unit |= {"ramp_up_limit": 50.0} | limits
    system["thermal_generators"]["gas"]["time_down_minimum"] = 4
    _, out, _ = run("solve", save(tmp_path, json.dumps(system)), "--json", "--heuristic")
    [result] = strict_json(out)
    assert result["incumbent_cost"] == (near(1056.875) if feasible else None)


def test_two_stage_program(solve):
    result = solve(smps_sample)
    assert (result["value"], result["first_stage"]) == (near(smps_sample.OPTIMUM), {"BUY": near(4)})


def test_several_problems_and_stopping_short(run, tmp_path):
    path = save(tmp_path, "2\n" + GAP.replace("4 5\n", "9 9\n") + GAP, "two.txt")
    status, out, err = run("solve", path, "--json", "--max-calls", 2)
    first, second = strict_json(out)
    assert (status, first["problem"], first["value"], second["status"]) == (1, "two.txt#1", 15, "MAX_CALLS")
    assert second["value"] <= 17
    assert err.startswith("jaxndo: two.txt#2: The limit on oracle calls") and err.count("\n") == 1


def test_an_infeasible_problem_says_so(run, tmp_path):
    status, out, err = run("solve", save(tmp_path, GAP.replace("4 5\n", "1 1\n")))
    assert status == 1 and "UNBOUNDED" in out and "primal appears infeasible" in err


def test_text_output(run, tmp_path):
    status, out, _ = run("solve", save(tmp_path, TSP, "kite.tsp"), "--method", "ProximalBundle")
    assert (status, out.splitlines()[0]) == (0, "kite.tsp: Held-Karp bound 24")


@pytest.mark.parametrize(
    ("name", "content", "flags", "message"),
    [
        ("a.tsp", TSP[:-14], "", "a.tsp: line 8: the data ends early"),
        ("a", TSP.replace(": 4", ": 9e12"), "", "a: line 3: DIMENSION must be at most"),
        ("gap9.txt", GAP.replace("7 8", "7 B"), "", "gap9.txt: line 3: a cost must be a number"),
        ("a", GAP[:-3], "", "a: line 6: the data ends early: expected a capacity"),
        ("scp1.txt", BY_ROW[:-3], "", "scp1.txt: line 7: the data ends early"),
        ("a.DAT", LOTS.replace("30 25", "30 2S"), "", "a.DAT: line 7: a demand must be a number"),
        ("a.json", SYSTEM[:50], "", "a.json: line 5: invalid JSON"),
        ("a.cor", smps_sample.CORE, "", "a.cor: its companion a.tim is not in the same folder"),
        ("a", "", "", "a: line 1: the file is empty"),
        ("a", "Dear reader,", "", "name it with --format"),
        ("a", TSP, "--format gap", "a: line 1: the number of agents must be a number"),
        ("a", GAP.replace("1 2 3", "1 2.5 3"), "--relax jobs", "needs whole, nonnegative weights"),
        ("a", TSP, "--format csv", "invalid choice: 'csv'"),
        ("a", TSP, "--method newton", "no method is called 'newton'"),
        ("a", GAP, "--method r-algorithm", "--method r-algorithm does not apply"),
        ("a", TSP, "--rtol nan", "not a finite number"),
        ("a", TSP, "--max-calls 0", "must be at least 1"),
        ("a", TSP, "--layout rows", "--layout is for scp files"),
        ("a", TSP, "--primal-tol 1", "--primal-tol is for"),
        ("a", GAP, "--heuristic", "--heuristic is for"),
        ("a", TSP, "--output a", "would replace the problem file"),
        ("a", TSP, "--output absent/out", "there is no folder"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_gets_one_line_and_status_2(run, tmp_path, monkeypatch, name, content, flags, message):
    monkeypatch.chdir(tmp_path)
    status, out, err = run("solve", save(tmp_path, content, name).name, *flags.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("name", ["junk", "gap.txt", "junk.json", "junk.lp", "junk.mps"])
@pytest.mark.parametrize(
    "line", ["1 2 3 4 5 6 7 8 9\n", "5000 ", '{"a": 1}\n', "Minimum wage\n", "min,max\n"]
)
def test_large_junk_is_refused_without_being_converted(run, tmp_path, monkeypatch, name, line):
    converted = []
    convert = numbers._to_numbers
    monkeypatch.setattr(numbers, "_to_numbers", lambda chunk: converted.append(len(chunk)) or convert(chunk))
    status, _, err = run("solve", save(tmp_path, line * (2**21 // len(line)), name))
    assert status == 2 and "its format is unknown" in err
    assert sum(converted) < 2**16


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_vast_numbers_with_a_late_symbol_are_refused_without_being_decoded(
    run, tmp_path, monkeypatch, encoding
):
    decoded = []
    decode = text._decode
    monkeypatch.setattr(text, "_decode", lambda raw: decoded.append(len(raw)) or decode(raw))
    monkeypatch.setattr(text, "MAX_WIDE_BYTES", 2 * text.OPENING)
    path = tmp_path / "junk"
    path.write_text("5000 " * 2**19 + "\N{GRINNING FACE}", encoding)
    status, _, err = run("solve", path)
    assert status == 2 and "its format is unknown" in err
    assert decoded == [text.OPENING]


def test_compiled_programs_are_kept_in_the_cache_folder(run, tmp_path, monkeypatch, request):
    request.addfinalizer(functools.partial(jax.config.update, CACHE, getattr(jax.config, CACHE)))
    jax.config.update(CACHE, None)
    path, blocked = save(tmp_path, GAP), save(tmp_path, "a file", "blocked")

    def compile_anew(options):
        jax.jit(lambda x: x + 1)(0.0)
        return True

    monkeypatch.setattr("jaxndo.cli.solve._solve_file", compile_anew)
    for home, flags, kept in [(blocked, [], 0), (tmp_path, ["--no-cache"], 0), (tmp_path, [], 1)]:
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        assert run("solve", path, *flags) == (0, "", "")
        assert len(list(tmp_path.glob("jaxndo/*-cache"))) == kept
    assert getattr(jax.config, CACHE) is None


def test_the_process_exits_with_the_status(tmp_path):
    command = [sys.executable, "-m", "jaxndo", "solve", str(tmp_path / "absent.tsp")]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.endswith("absent.tsp: cannot read it: No such file or directory\n")


def test_demo(run):
    status, out, _ = run("demo", "--instances", 16)
    assert status == 0 and "16 of 16" in out and "instances a second" in out
