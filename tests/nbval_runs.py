"""A pytest plugin that adapts the notebooks for nbval, which checks their committed output.

A chaotic chain gives other draws on another processor, so nbval cannot compare what comes of it.
`project/test_notebooks.py` makes a small run of each notebook, and its `RERUN` lists the results of
such chains that it compares within tolerances.
"""

import itertools

import pytest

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

# Notebook 06 prints the results of its one chaotic chain among reproducible ones. nbval skips the
# text that matches these patterns, and the assertions check the chain in its place. The means,
# widths and shares may differ by at least four times their scatter over twelve seeds. The bounds on
# the acceptance, ESS and R-hat were not measured, and are meant to catch a chain that is stuck.
GAIA_CHAOTIC_TEXT = (
    r".*, long chain .*",
    r"model +[\d.]+% ± [\d.]+%",
    r"(?s)\n(NOT TRUSTED|Trusted)(?!.*quantity).*",  # the verdict, which depends on the chain's ESS
    r" {2,}",  # the padding of a table, which depends on the chain's digits
)
GAIA_LONG_CHAIN = """
from pytest import approx

assert 1000 * long_chain["zsun"].mean() == approx(-0.47, abs=0.65)
assert 1000 * long_chain["zsun"].std() == approx(1.08, abs=0.32)
assert long_chain["omega"].mean() == approx(68.76, abs=0.3)
assert long_chain["omega"].std() == approx(0.73, abs=0.19)
assert long_chain.acceptance == approx({"zsun": 0.19, "omega": 0.26}, abs=0.06)
assert min(long_chain.ess.values()) > 25 and max(long_chain.rhat.values()) < 1.15
for slowest, fastest, share in (0, 8, 0.5867), (8, 24, 0.3485), (24, 40, 0.0648):
    bins = (np.abs(speeds) > slowest) & (np.abs(speeds) < fastest)
    assert np.mean(shares @ bins) == approx(share, abs=0.003)
"""


def _cell_with(code, cells):
    """The place of the only one of these cells that has this code."""
    places = [k for k, item in enumerate(cells) if code in item.cell.source]
    if len(places) != 1:
        raise pytest.UsageError(
            f"{cells[0].path.name} must have one cell with {code!r}, but has {len(places)}. "
            "Restore that code in the notebook, or update it in tests/nbval_runs.py."
        )
    return places[0]


def _adapted(number, cells):
    """The cells of one notebook that nbval should run. Some are changed in place."""
    if number in SHORT_CHAINS:
        (parameters,) = (
            item for item in cells if "parameters" in item.cell.metadata.get("tags", [])
        )
        parameters.cell.source += f"\n{SHORT_CHAINS[number]}"
    if number == "06":
        results = cells[_cell_with("run.report(", cells)]
        results.cell.source += GAIA_LONG_CHAIN
        results.parent.sanitize_patterns.update(dict.fromkeys(GAIA_CHAOTIC_TEXT, ""))
    if number not in LEFT_TO_THE_SMALL_RUN:
        return cells

    stop = _cell_with(LEFT_TO_THE_SMALL_RUN[number], cells)
    for item in cells[stop:]:
        has_text = any(output.output_type != "display_data" for output in item.cell.outputs)
        if has_text and item.options["check"]:
            raise pytest.UsageError(
                f"{item.nodeid} prints text that nbval would not compare. Move the stop in "
                "LEFT_TO_THE_SMALL_RUN of tests/nbval_runs.py, or tag the cell nbval-ignore-output."
            )
    return cells[:stop]


def pytest_collection_modifyitems(items):
    kept = []
    for path, group in itertools.groupby(items, key=lambda item: item.path):
        of_file = list(group)
        kept += _adapted(path.name[:2], of_file) if path.suffix == ".ipynb" else of_file
    items[:] = kept
