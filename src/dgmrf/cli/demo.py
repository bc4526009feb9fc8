"""`dgmrf demo`"""

from argparse import Namespace
from pathlib import Path

from dgmrf.cli.messages import say, say_scores
from dgmrf.datasets.cases import terrain
from dgmrf.errors import InputError
from dgmrf.filling.api import fill
from dgmrf.filling.validation import baselines
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.plots import fill_figure
from dgmrf.scores import score

PICTURE = Path("outputs", "demo.png")
DESCRIPTION = "Elevation (m) at the Jacksboro Fault, Tennessee"


def run(_: Namespace) -> None:
    try:
        PICTURE.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create {PICTURE.parent}/ here. Run this in a folder of your own."
        ) from error
    check_outputs([PICTURE], [], overwrite=True)
    case = terrain()
    data, truth, hidden = case.observed[0], case.truth[0], case.hidden[0]
    say(f"{DESCRIPTION}: {' x '.join(map(str, data.shape))} cells, {hidden.sum():,} hidden under clouds.")
    result = fill(data)
    own = score(truth[hidden], result.mean[hidden], result.sd[hidden])
    say_scores({"dgmrf": own, **baselines(case.observed, case.truth, case.hidden)})
    say("Errors are in metres. CVG is the share of true values inside their 95 % intervals.")
    with Outputs() as outputs, outputs.staged(PICTURE) as path:
        fill_figure(data, result.mean, result.sd, truth, DESCRIPTION).savefig(path)
    say(f"Wrote {PICTURE}.")
