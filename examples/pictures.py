"""Draw every kind of plot into a folder. Needs the extra `plot`."""

import argparse
from pathlib import Path

from skglmm import GLMMRegressor, datasets, plots

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--folder", type=Path, default=Path("pictures"))
folder = parser.parse_args().folder
folder.mkdir(exist_ok=True)

sleep, epilepsy = datasets.load_sleepstudy().frame, datasets.load_epilepsy().frame
linear = GLMMRegressor("reaction ~ days + (days | subject)").fit(sleep)
formula = "seizures ~ treated + log(baseline) + log(age) + (1 | subject)"
fits = {
    method: GLMMRegressor(formula, family="poisson", method=method, random_state=0).fit(epilepsy)
    for method in ("la1", "pql", "qlpl", "mcem")
}
owls = datasets.load_owls().frame
calls = GLMMRegressor("calls ~ food * (parent + arrival) + (1 | nest)", family="poisson").fit(owls)
displays = {
    "caterpillar": plots.RandomEffectsDisplay.from_estimator(linear),
    "qq": plots.RandomEffectsDisplay.from_estimator(fits["la1"], kind="qq"),
    "coefficients": plots.CoefficientDisplay.from_estimator(fits),
    "residuals": plots.ResidualDisplay.from_estimator(fits["la1"], epilepsy, random_state=0),
    "by-food": plots.ResidualDisplay.from_estimator(calls, owls, against="food", random_state=0),
    "means": plots.MeansDisplay.from_estimator(calls, owls, ["food", "parent"]),
    "curves": plots.MeansDisplay.from_estimator(calls, owls, ["arrival", "food"]),
    "profiles": plots.ProfileDisplay.from_estimator(linear, sleep),
    **{
        kind: plots.TraceDisplay.from_estimator(fits["mcem"], kind=kind)
        for kind in ("history", "draws", "autocorrelation")
    },
}
for name, display in displays.items():
    display.figure_.savefig(folder / f"{name}.png", dpi=100)
    print(folder / f"{name}.png")
