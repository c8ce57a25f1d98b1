"""A generator uses each argument, or refuses it."""

import numpy as np
import pytest

from gof_gee import GofError
from gof_gee import simulation as sim

IDS = np.arange(40) // 4


@pytest.mark.parametrize("argument", ["odds_ratio", "bridge"])
def test_an_exchangeable_dependence_refuses_a_serial_structure(argument):
    with pytest.raises(GofError, match=f"{argument}=.*Use correlation="):
        sim.binary(0.3, IDS, structure="ar1", **{argument: 0.5})


@pytest.mark.parametrize(
    ("generator", "mean", "options"),
    [
        (sim.binary, 0.3, {}),
        (sim.binary, 0.3, {"odds_ratio": 2}),
        (sim.binary, 0.3, {"bridge": 0.5}),
        (sim.counts, 2, {}),
        (sim.ordinal, [0.5, 0.5], {}),
        (sim.continuous, 0, {"errors": "skewed"}),
    ],
)
def test_a_misspelt_structure_is_refused(generator, mean, options):
    with pytest.raises(GofError, match="structure='ar' is not a known option"):
        generator(mean, IDS, structure="ar", **options)


def test_a_missing_slope_does_not_keep_everyone_in():
    with pytest.raises(GofError, match="slope must be finite"):
        sim.dropout(1.0, IDS, intercept=0, slope=np.nan)
