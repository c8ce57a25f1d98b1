"""The default report's level on hard designs, 2,000 data sets each."""

from benchmarks import designs
from benchmarks.common import Run

SERIAL = {"true_correlation": ("ar1", 0.8)}

# Each condition's options, and the numbers of clusters at which it is run.
GRID = {
    "base": ({}, [20, 50, 1000]),
    "size 1": ({"size": 1, "working": "independence"}, [20, 200]),
    "size 200": ({"size": 200, "working": "independence"}, [20]),
    "sizes 1 to 200": ({"size": "unequal"}, [20, 50]),
    "sizes 1 to 200, independence": ({"size": "unequal", "working": "independence"}, [20, 200]),
    "AR(1) fitted as exchangeable": ({"size": 8, **SERIAL}, [20, 50]),
    "exchangeable fitted as AR(1)": ({"size": 8, "working": "ar1"}, [50]),
    "3% prevalence": ({"response": "rare"}, [20, 50, 200, 1000]),
    "overdispersed counts": ({"response": "counts"}, [20, 50, 200]),
    "skewed errors": ({"response": "skewed"}, [20, 50, 200]),
    "15 covariates": ({"covariates": 15}, [50, 200]),
    "15 covariates, normal": ({"covariates": 15, "response": "normal"}, [20]),
    "irregular times": ({"irregular": True, **SERIAL}, [20, 100]),
}

if __name__ == "__main__":
    run = Run("stress", __doc__)
    for condition, (options, counts) in GRID.items():
        for n in counts:
            cell = {"condition": condition, "clusters": n}
            run.study(cell, designs.stress(n, **options), None, 1000)
    run.finish()
