"""Derivatives of a solve: their accuracy against Clarabel, HiGHS and formulas, and their time."""

import argparse

import jax
import numpy as np

from benchmarks.support.common import clock, compiled, miss, start, table
from tests.support.closed_forms import DOMAINS, jacobian_errors
from tests.support.sensitivities import FAMILIES, draw_batch, errors

RTOL = 1e-8
MAX_UNKNOWN = 0.02


def accuracy(names, count):
    jax.config.update("jax_disable_most_optimizations", True)  # nothing is timed, and compiling takes longest
    rows = []
    for name in names:
        solved, of_value, of_x = errors(FAMILIES[name], draw_batch(FAMILIES[name], count), rtol=RTOL)
        of_x = of_x[~np.isnan(of_x)]
        assert not np.isnan(of_value).any(), f"some gradients are NaN on {name}"
        assert np.median(of_value) < 1e-4 and np.median(of_x) < 0.01, f"wrong derivatives on {name}"
        value = [f"{np.median(of_value):.0e}", f"{of_value.max():.0e}", np.sum(of_value <= 1e-4)]
        x = [f"{np.median(of_x):.0e}", f"{np.sum(of_x <= 0.01)} of {len(of_x)}"]
        rows.append([name, solved.sum(), *value, *x])
    value = ["Value: median error", "Value: worst error", "Value: within 1e-4"]
    x = ["x: median error", "x: within 1%, of the nondegenerate"]
    table(f"{count} instances of each family", ["Family", "Solved", *value, *x], rows)


def closed_forms(domains, count):
    rows = {}
    for dtype in (np.float64, np.float32):
        for domain in domains:
            with jax.enable_x64(dtype == np.float64):
                errors = np.concatenate(list(jacobian_errors(domain, dtype, count).values()))
            rows.setdefault(domain, [domain]).extend(
                [len(errors), np.sum(errors > 0.05), np.isnan(errors).sum()]
            )
    columns = [f"{dtype}: {name}" for dtype in ("float64", "float32") for name in ("solved", "wrong", "NaN")]
    table(f"Jacobians of x, {count} instances of each family", ["Domain", *columns], rows.values())
    solved, wrong, unknown, _, wrong_in_float32, _ = np.sum([row[1:] for row in rows.values()], axis=0)
    assert not wrong, "some Jacobians are wrong in float64"
    if wrong_in_float32:
        miss(f"{wrong_in_float32} Jacobians are wrong in float32")
    if unknown > MAX_UNKNOWN * solved:
        miss(f"{unknown} of {solved} Jacobians are NaN in float64")


def in_turns(functions, batch, turns=7):
    """Each function's result, least time and time to compile. Taking turns evens out the machine's drift."""
    built = [compiled(function, *batch) for function in functions]
    runs = [[clock(lambda p=program: p(*batch)) for program, _ in built] for _ in range(turns)]
    return [
        (*min(own, key=lambda run: run[1]), compiling)
        for own, (_, compiling) in zip(zip(*runs, strict=True), built, strict=True)
    ]


def cost(names, count):
    rows = []
    for name in names:
        family = FAMILIES[name]
        batch = jax.device_put(draw_batch(family, count))
        value = lambda *data, family=family: family.solve(*data, rtol=RTOL).value
        both = jax.value_and_grad(value, range(len(batch)))
        (values, plain, plain_compile), ((again, gradients), longer, longer_compile) = in_turns(
            [jax.vmap(value), jax.vmap(both)], batch
        )
        np.testing.assert_allclose(again, values, rtol=2 * RTOL)
        for gradient, expected in zip(
            gradients, family.peer(*(np.asarray(a[0]) for a in batch))[1], strict=True
        ):
            np.testing.assert_allclose(gradient[0], expected, rtol=1e-4, atol=1e-4)
        times = [f"{1e6 * seconds / count:.0f}" for seconds in (plain, longer)]
        rows.append([name, *times, f"{longer / plain:.2f}", f"{plain_compile:.1f}", f"{longer_compile:.1f}"])
    header = ["Family", "Solve, µs", "With gradient, µs", "Ratio", "Compile, s", "With gradient, s"]
    table(f"Time for each of {count} instances", header, rows)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cost", action="store_true", help="time the gradient against a solve")
    parser.add_argument("--closed-forms", action="store_true", help="check Jacobians of x against formulas")
    options = start(__doc__, one_core=True, parser=parser)
    names = ["Chebyshev fit"] if options.quick else list(FAMILIES)
    if options.cost:
        cost(names, 16 if options.quick else 256)
    elif options.closed_forms:
        closed_forms(*((["ball"], 5) if options.quick else (DOMAINS, 100)))
    else:
        accuracy(names, 5 if options.quick else 100)


if __name__ == "__main__":
    main()
