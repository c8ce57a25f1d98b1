"""How often `effect` moves a column, or asks about it, when it should and when it should not."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gof_gee
from benchmarks.common import Run

LEVELS = ["row", "subject", "site", "period"]
RECIPES = {
    "none": None,
    "a square or a logarithm": ["{a} ** 2", "np.log({a} + 1)"],
    "a product": ["{a} * {b}", "({a} - 2) * {b}", "np.round({a} * {b}, 3)"],
    "a product with a period": ["{a} * (visit > 1)"],
}


def frame(rng):
    """A number and a 0/1 covariate at each level, for 4 to 10 periods and 8 to 30 sites."""
    n_visits, n_sites = rng.integers(4, 11), rng.integers(8, 31)
    ids = np.repeat(np.arange(90), n_visits)
    data = pd.DataFrame(
        {"id": ids, "visit": np.tile(np.arange(n_visits), 90), "site": ids % n_sites}
    )
    for level, unit in zip(LEVELS, (data.index, data.id, data.site, data.visit), strict=True):
        count = unit.max() + 1
        data[f"{level}_x"] = rng.uniform(1, 5, count)[unit]
        data[f"{level}_b"] = rng.permutation(
            1 * (np.arange(count) < rng.uniform(0.3, 0.7) * count)
        )[unit]
    return data.assign(y=rng.binomial(1, expit(0.3 * data.row_x + data.subject_b - 1.5)))


def outcome(made, rng):
    data = frame(rng)
    names = list(rng.permutation(data.columns[3:-1]))[: rng.integers(3, 7)]
    recipe = RECIPES[made] and rng.choice(RECIPES[made]).format(a=names[0], b=names[1])

    def remade(each):
        return each.assign(m=eval(recipe, {"np": np}, dict(each.items()))) if recipe else each

    data, terms = remade(data), [*names, *["m"] * bool(recipe)]
    if np.linalg.matrix_rank(data[terms].assign(one=1)) <= len(terms):
        return None
    model = smf.gee(f"y ~ {' + '.join(terms)}", "id", data, family=sm.families.Binomial())
    res, at = gof_gee.fast_fit(model), list(data[names[0]].agg(["min", "max"]))
    low, high = (res.predict(remade(data.assign(**{names[0]: each}))).mean() for each in at)
    try:
        effect = res.gof.effect(names[0], at)
    except gof_gee.GofError as error:
        assert "derived=" in str(error), error
        return {"right": False, "asks": True, "other, with a note": False, "other": False}
    right = abs(effect.table.estimate[0] - (high - low)) < 1e-4
    noted = any("derived=" in note for note in effect.notes)
    other = {"other, with a note": not right and noted, "other": not right and not noted}
    return {"right": right, "asks": False, **other}


if __name__ == "__main__":
    run = Run("handmade", __doc__)
    for made in RECIPES:
        once = partial(outcome, made)
        run.repeat({"made": made}, once, lambda table: dict(100 * table.mean()), 1000)
    run.finish()
