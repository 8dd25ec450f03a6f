"""Kiwiel's tables on networks that are not public, with our calls on generated ones of the same sizes."""

import argparse
import math
import sys

import jax

import jaxndo as ndo
from benchmarks.support import common
from jaxndo import problems
from tests.support.road_networks import is_sound, small_grid

MAX_CALLS = 9999  # the paper's limit
# Tables 8.1 to 8.3: nodes, links and commodities; the iterations with Kleinrock's costs and with BPR's.
NETWORKS = {
    "planar30": ((30, 150, 92), (125, 75)),
    "planar50": ((50, 250, 267), (214, 105)),
    "planar80": ((80, 440, 543), (308, 150)),
    "planar100": ((100, 532, 1085), (312, 108)),
    "planar150": ((150, 850, 2239), (979, 194)),
    "planar300": ((300, 1680, 3584), (303, 97)),
    "planar500": ((500, 2842, 3525), (253, 50)),
    "planar800": ((800, 4388, 12756), (341, 108)),
    "planar1000": ((1000, 5200, 20026), (648, 209)),
    "planar2500": ((2500, 12990, 81430), (1530, 264)),
    "grid1": ((25, 80, 50), (92, 48)),
    "grid2": ((25, 80, 100), (185, 61)),
    "grid3": ((100, 360, 50), (222, 43)),
    "grid4": ((100, 360, 100), (247, 59)),
    "grid5": ((225, 840, 100), (290, 86)),
    "grid6": ((225, 840, 200), (453, 150)),
    "grid7": ((400, 1520, 400), (646, 108)),
    "grid8": ((625, 2400, 500), (940, 143)),
    "grid9": ((625, 2400, 1000), (900, 183)),
    "grid10": ((625, 2400, 2000), (730, 200)),
    "grid11": ((625, 2400, 4000), (424, 120)),
    "grid12": ((900, 3480, 6000), (458, 122)),
    "grid13": ((900, 3480, 12000), (423, 140)),
    "grid14": ((1225, 4760, 16000), (470, 111)),
    "grid15": ((1225, 4760, 32000), (451, 115)),
    "ndo22": ((14, 22, 23), (374, 11)),
    "ndo148": ((61, 148, 122), (91, 14)),
    "904": ((106, 904, 11130), (216, 116)),
}
MOST_USUAL_NODES = 625
# Table 8.4, up to 225 nodes: the standard bundle method's iterations with Kleinrock's costs and with BPR's.
STANDARD = {
    "planar30": (333, 291),
    "planar50": (553, 103),
    "planar80": (1498, 218),
    "planar100": (2210, 113),
    "planar150": (3435, 890),
    "grid1": (184, 50),
    "grid2": (134, 56),
    "grid3": (1150, 59),
    "grid4": (1189, 60),
    "grid5": (1729, 72),
    "grid6": (2127, 105),
    "ndo22": (727, 22),
    "ndo148": (218, 36),
    "904": (2030, 1504),
}
COST_MODELS = (1, 5, 20)
# Tables 8.5 to 8.7: the sizes; the iterations of alternating linearization, and with those numbers of models.
SMALL_NETWORKS = {
    "p1": ((14, 22, 23), (374, 727, 47, 21)),
    "p2": ((19, 68, 30), (40, 118, 112, 70)),
    "p3": ((60, 280, 100), (92, 180, 224, 181)),
    "p4": ((61, 148, 122), (91, 218, 150, 136)),
    "p5": ((20, 64, 133), (88, 149, 166, 105)),
    "p6": ((122, 332, 162), (139, 334, 320, 261)),
    "p7": ((100, 600, 200), (92, 294, 298, 275)),
    "p8": ((30, 72, 335), (104, 546, 149, 84)),
    "p9": ((21, 68, 420), (112, 276, 238, 161)),
    "p10": ((100, 800, 500), (174, 390, 471, 399)),
    "p11": ((67, 170, 761), (86, 147, 172, 129)),
    "p12": ((34, 160, 946), (83, 386, 320, 159)),
    "p13": ((300, 2000, 1000), (208, 479, 588, 673)),
    "p14": ((48, 198, 1583), (167, 262, 269, 277)),
    "p15": ((81, 188, 2310), (119, 5610, 3153, 501)),
    "p16": ((122, 342, 2881), (310, 3282, 1010, 520)),
}


def network_like(name, nodes, links, commodities):
    key = jax.random.key(commodities)
    if name.startswith("planar"):
        return problems.random_planar_traffic(key, nodes, commodities)
    if name.startswith("grid"):
        return problems.random_grid_traffic(key, math.isqrt(nodes), math.isqrt(nodes), commodities)
    return problems.random_ring_traffic(key, nodes, links, commodities)


def with_delays(traffic):
    return traffic.replace(cost=problems.Kleinrock(traffic.cost.capacity))


def solve_checked(name, traffic, settings=({},)):
    """One solve for each setting. The flows must carry the demand, and cost more than every bound."""
    found = [jax.device_get(traffic.solve(max_calls=MAX_CALLS, **options)) for options in settings]
    sound = all(is_sound(traffic, own) for own in found)
    if not (sound and max(own.lower for own in found) <= min(own.value for own in found)):
        sys.exit(f"An answer on the network like {name} is wrong")
    return found


def table(title, columns, networks, solve):
    rows, ratios = [], []
    for name, (sizes, published) in networks.items():
        traffic = network_like(name, *sizes)
        pairs = list(zip(solve(name, traffic), published, strict=True))
        cells = [f"{own.calls}{'' if own.success else f', gap {own.gap:.0e}'} ({k})" for own, k in pairs]
        rows.append([name, sizes[0], f"{len(traffic.network.tail)} ({sizes[1]})", sizes[2], *cells])
        ratios.append([own.calls / iterations for own, iterations in pairs])
        print(*rows[-1], file=sys.stderr)
        jax.clear_caches()
    means = [f"**{math.prod(column) ** (1 / len(column)):.2f}**" for column in zip(*ratios, strict=True)]
    rows.append(["Ours over the paper's, geometric mean", "", "", "", *means])
    common.table(
        f"{title}: our calls (the paper's iterations)",
        ["Like", "Nodes", "Links", "Commodities", *columns],
        rows,
    )


def with_both_costs(title, networks, **options):
    solve = lambda name, traffic: [
        solve_checked(name, own, [options])[0] for own in (with_delays(traffic), traffic)
    ]
    table(title, ["Kleinrock", "BPR"], networks, solve)


def costs(most_nodes):
    most_nodes = min(most_nodes, MOST_USUAL_NODES)
    with_both_costs("Tables 8.2 and 8.3", {k: row for k, row in NETWORKS.items() if row[0][0] <= most_nodes})


def large(most_nodes):
    chosen = {name: row for name, row in NETWORKS.items() if MOST_USUAL_NODES < row[0][0] <= most_nodes}
    with_both_costs("The larger networks of Tables 8.2 and 8.3", chosen)


def standard(most_nodes):
    chosen = {k: (NETWORKS[k][0], row) for k, row in STANDARD.items() if NETWORKS[k][0][0] <= most_nodes}
    with_both_costs("Table 8.4", chosen, method=ndo.ProximalBundle(), cost_models=1)


def bundles(most_nodes):
    chosen = {name: row for name, row in SMALL_NETWORKS.items() if row[0][0] <= most_nodes}
    settings = [{}, *({"method": ndo.ProximalBundle(), "cost_models": count} for count in COST_MODELS)]
    solve = lambda name, traffic: solve_checked(name, with_delays(traffic), settings)
    table("Tables 8.6 and 8.7", ["Alternating", "Standard", "5 models", "20 models"], chosen, solve)


def main():
    parts = {part.__name__: part for part in (costs, large, standard, bundles)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--nodes", type=int, default=1225, help="leave out networks with more")
    options = common.start(__doc__, parser=parser)
    if options.quick:
        [found] = solve_checked("a grid", with_delays(small_grid()))
        return common.table("Kleinrock's costs", ["Network", "Calls"], [["generated grid", found.calls]])
    for name in options.only:
        parts[name](options.nodes)


if __name__ == "__main__":
    main()
