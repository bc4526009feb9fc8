"""`dgmrf demo`"""

from argparse import Namespace
from pathlib import Path

from dgmrf.api.fill import fill
from dgmrf.cli.messages import print_line, print_scores, print_written
from dgmrf.cli.running import announcing_compilation
from dgmrf.datasets.cases import terrain
from dgmrf.errors import InputError
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.peers import ON_GRIDS
from dgmrf.plots import fill_figure
from dgmrf.scores import score

PICTURE = Path("outputs", "demo.png")
DESCRIPTION = "Elevation (m) at the Jacksboro Fault, Tennessee"


def run_command(arguments: Namespace) -> None:
    """Fill clouds laid over real terrain, print the scores beside those of simple fillers, and draw it."""
    try:
        PICTURE.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create {PICTURE.parent}/ here. Run this in a folder of your own."
        ) from error
    check_outputs([PICTURE], [], overwrite=True)

    case = terrain()
    (data,) = case.observed
    (truth,) = case.truth
    (hidden,) = case.hidden
    rows, columns = data.shape
    print_line(f"{DESCRIPTION}: {rows} x {columns} cells, {hidden.sum():,} hidden under clouds.")
    with announcing_compilation():
        result = fill(data)

    scores = {"dgmrf": score(truth[hidden], result.mean[hidden], result.sd[hidden])}
    for name, peer in ON_GRIDS.items():
        scores[name] = score(truth[hidden], peer(data)[hidden])
    print_scores(scores)
    print_line("Errors are in metres. CVG is the share of true values inside their 95 % intervals.")
    with Outputs() as outputs, outputs.staged(PICTURE) as path:
        fill_figure(data, result.mean, result.sd, truth, DESCRIPTION).savefig(path)
    print_written([PICTURE])
