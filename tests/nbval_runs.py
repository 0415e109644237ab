"""How the notebooks are changed for nbval, which compares what they print with what is committed.

A chaotic chain gives other draws on another processor, so nbval cannot compare what comes of it.
`project/test_notebooks.py` checks those results within tolerances, in a small run of each notebook.
"""

import itertools

# The small run repeats the rest of these notebooks, so nbval stops before the cell with this code.
LEFT_TO_THE_SMALL_RUN = {
    "09": "chain = m2m.schwarzschild.sample(",
    "10": "def weigh(",
    "13": "m2m.datasets.m4()",
    "14": "m2m.datasets.sculptor()",
    "16": "chain = m2m.schwarzschild.sample(",
    "17": "no_halo = m2m.fit(",
}
# The chaotic chains that nbval does run have these lengths.
SHORT_CHAINS = {"12": "draws = 10", "14": "draws, warmup = 8, 20", "15": "draws = 8"}

# Notebook 06 has one chaotic chain among the paper's, and prints them all in one table. That chain
# runs at its full length. Each tolerance is about four times the scatter over twelve seeds.
GAIA_CHAOTIC_ROWS = r".*, long chain .*"
GAIA_LONG_CHAIN = """
from pytest import approx

assert 1000 * long_chain["zsun"].mean() == approx(-0.47, abs=0.6)
assert 1000 * long_chain["zsun"].std() == approx(1.08, abs=0.25)
assert long_chain["omega"].mean() == approx(68.76, abs=0.26)
assert long_chain["omega"].std() == approx(0.73, abs=0.13)
for slowest, fastest, share in (0, 8, 0.5867), (8, 24, 0.3485), (24, 40, 0.0648):
    bins = (np.abs(speeds) > slowest) & (np.abs(speeds) < fastest)
    assert np.mean(shares @ bins) == approx(share, abs=0.003)
"""


def _cell_with(code, cells):
    """The place of the only one of these cells that has this code."""
    (place,) = (k for k, item in enumerate(cells) if code in item.cell.source)
    return place


def _adapted(number, cells):
    """The cells of one notebook that nbval should run. Some are changed in place."""
    if number in SHORT_CHAINS:
        cells[_cell_with("# The parameters.", cells)].cell.source += f"\n{SHORT_CHAINS[number]}"
    if number == "06":
        results = cells[_cell_with("run.report(", cells)]
        results.cell.source += GAIA_LONG_CHAIN
        results.parent.sanitize_patterns[GAIA_CHAOTIC_ROWS] = ""
    if number not in LEFT_TO_THE_SMALL_RUN:
        return cells

    stop = _cell_with(LEFT_TO_THE_SMALL_RUN[number], cells)
    for item in cells[stop:]:
        has_text = any(output.output_type != "display_data" for output in item.cell.outputs)
        assert not (has_text and item.options["check"]), f"{item.nodeid} would not be compared"
    return cells[:stop]


def pytest_collection_modifyitems(items):
    kept = []
    for path, group in itertools.groupby(items, key=lambda item: item.path):
        of_file = list(group)
        kept += _adapted(path.name[:2], of_file) if path.suffix == ".ipynb" else of_file
    items[:] = kept
