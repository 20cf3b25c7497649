import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import CBPP, FAMILIES, METHODS, OWLS, differences, fitted, frame, quiet_fit, simulate
from scipy import special, stats

from skglmm import GLMMClassifier, GLMMRegressor
from skglmm.exceptions import IdentifiabilityWarning
from skglmm.inference import marginal_means, multiplicity, pairwise


def test_a_classifier_against_emmeans():
    data = frame("verbagg")
    formula = "agreed ~ anger + gender + btype * situ + (1 | id) + (1 | item)"
    means = marginal_means(GLMMClassifier(formula).fit(data), data, "btype")
    wanted = [[0.72704, 0.03967], [0.48046, 0.04970], [0.24484, 0.03716]]
    np.testing.assert_allclose(means[["estimate", "std_error"]], wanted, atol=1e-4)
    assert list(means) == ["estimate", "std_error", "df", "conf_low", "conf_high"]


def test_the_grid_is_the_mean_of_predictions_on_it():
    owls = frame("owls").assign(late=lambda d: d["arrival"] > 25)
    formula = (
        "calls ~ food * parent * bs(arrival, df=3) + late + offset(log(brood_size)) + (1 | nest)"
    )
    model = GLMMRegressor(formula, family="poisson").fit(owls)
    levels = {"arrival": [23.0, 27.0], "parent": ["Female", "Male"]}
    others = {"food": ["Deprived", "Satiated"], "late": [False, True]}
    grid = pd.MultiIndex.from_product([*(levels | others).values()], names=[*levels, *others])
    rows = grid.to_frame(index=False).assign(brood_size=owls["brood_size"].mean())
    eta = model.predict(rows, kind="link", random_effects="zero")
    wanted = pd.Series(eta, grid).groupby(list(levels)).mean()
    for X in (owls, pl.from_pandas(owls)):
        means = marginal_means(model, X, list(levels), at={"arrival": [23, 27]})
        pd.testing.assert_series_equal(means["estimate"], np.exp(wanted), check_names=False)
    one = marginal_means(model, owls, "food", at=rows.iloc[0].to_dict())
    interval = model.predict_interval(rows[:1], random_effects="zero")
    np.testing.assert_allclose(one[["conf_low", "conf_high"]], interval)


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"f{i}": rng.choice(list("abcde"), 400) for i in range(25)})
    model = GLMMRegressor().fit(data, rng.normal(size=400))
    wanted = model.intercept_ + model.coef_[4:].sum() / 5 + np.append(0, model.coef_[:4])
    np.testing.assert_allclose(marginal_means(model, data, "f0")["estimate"], wanted)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_rows_average_the_marginal_predictions(family):
    formula, data = simulate(family, "(x | g)", sd=0.8)
    data["f"] = np.where(data.index % 3, "a", "b")
    model = GLMMRegressor(formula + " + f", family=family).fit(data)
    fitted_model = model._model
    fields = {name: getattr(fitted_model, name) for name in fitted_model.__dataclass_fields__}

    def averages(x):
        moved = model.__skglmm_with__(type(fitted_model)(**fields | {"parameters": x}))
        rows = (data.assign(f=level, n=1) for level in "ab")
        return np.array([moved.predict(own, random_effects="marginal").mean() for own in rows])

    means = marginal_means(model, data, "f", average="rows")
    slopes = differences(averages, fitted_model.parameters)
    np.testing.assert_allclose(means["estimate"], averages(fitted_model.parameters))
    errors = np.sqrt(np.diag(slopes.T @ fitted_model.covariance @ slopes))
    np.testing.assert_allclose(means["std_error"], errors, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "method"),
    [*(("poisson", m) for m in METHODS), *((f, "pql") for f in FAMILIES if f != "poisson")],
)
def test_a_pair_is_its_coefficient(family, method):
    formula, data = simulate(family)
    data["t"] = data["g"] % 2
    options = {"family": family, "method": method, "random_state": 0}
    model = quiet_fit(GLMMRegressor(formula + " + t", **options), data)
    row, pair = model.fixed_effects_.loc["t"], pairwise(model, data, "t")
    wanted = -row[["estimate", "conf_high", "conf_low"]].to_numpy()
    wanted = wanted if family == "gaussian" else np.exp(wanted)
    np.testing.assert_allclose(pair[["estimate", "conf_low", "conf_high"]].iloc[0], wanted)
    assert pair["p_value"].item() == pytest.approx(row["p_value"])
    assert pair.index[0] == ("0 - 1" if family == "gaussian" else "0 / 1")


@pytest.mark.parametrize(
    ("link", "scale"), [("logit", "odds ratio"), ("log", "risk ratio"), ("probit", "difference")]
)
def test_the_link_sets_the_scale(link, scale):
    cbpp, model = frame("cbpp"), fitted(CBPP, "cbpp", family="binomial", link=link)
    a, b = marginal_means(model, cbpp, "period")["estimate"][:2]
    pairs = pairwise(model, cbpp, "C(period)")
    wanted = {"logit": a / (1 - a) * (1 - b) / b, "log": a / b, "probit": a - b}[link]
    assert (pairs.attrs["scale"], pairs["estimate"].iloc[0]) == (scale, pytest.approx(wanted))
    plain = pairwise(model, cbpp, "period", adjust=None)["p_value"]
    bonferroni = pairwise(model, cbpp, "period", adjust="bonferroni")["p_value"]
    np.testing.assert_allclose(bonferroni, np.minimum(6 * plain, 1))


@pytest.mark.parametrize("k", [3, 10, 100])
def test_the_studentised_range_is_scipys(k):
    t, df = np.array([0.5, 2.5, 4.0, 3.0, 6.0]), np.array([2.0, 7.3, 40.0, np.inf, 15.0])
    wanted = stats.studentized_range.sf(t * 2**0.5, k, df)
    np.testing.assert_allclose(multiplicity.adjusted(t, df, "tukey", k), wanted, rtol=1e-5)
    bounds = multiplicity.critical(0.9, df, "tukey", k)
    np.testing.assert_allclose(stats.studentized_range.cdf(bounds * 2**0.5, k, df), 0.9, rtol=1e-5)
    far = multiplicity.adjusted(np.array([20.0]), np.array([np.inf]), "tukey", k)
    assert far == pytest.approx(k * (k - 1) * special.ndtr(-20), rel=1e-3, abs=0)


@pytest.mark.parametrize("empty", [("Deprived", "Female"), ("Satiated", "Male")])
@pytest.mark.parametrize("average", ["grid", "rows"])
def test_an_empty_cell_is_nan_with_the_reason(empty, average):
    owls = frame("owls").query("food != @empty[0] or parent != @empty[1]")
    model = quiet_fit(GLMMRegressor(OWLS, family="poisson"), owls)
    with pytest.warns(IdentifiabilityWarning, match="1 of 4 cannot be estimated"):
        cells = marginal_means(model, owls, ["food", "parent"], average=average)
    assert cells.loc[empty].isna().all() and cells.drop(empty).notna().all(axis=None)
    assert "a cell is empty" in cells.attrs["not_estimable"][empty]
    with pytest.warns(IdentifiabilityWarning):
        means = marginal_means(model, owls, "food", average=average)
    assert means["estimate"].isna().tolist() == [name == empty[0] for name in means.index]


def test_a_repeated_column_harms_nothing_where_both_agree():
    owls = frame("owls").assign(hours=lambda d: 60 * d["arrival"] + 1e6)
    plain = fitted("calls ~ food + arrival", "owls")
    model = quiet_fit(GLMMRegressor("calls ~ food + arrival + hours"), owls)
    pd.testing.assert_frame_equal(*(marginal_means(m, owls, "food") for m in (plain, model)))
    with pytest.warns(IdentifiabilityWarning, match="'hours'"):
        marginal_means(model, owls, "food", at={"arrival": 22})


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        ("fod", {}, "'fod' is not a column.*'food'"),
        ("nest", {}, "random_effects_"),
        ("food", {"at": {"parent": "male"}}, "is no level.*'Male'"),
        ("food", {"at": {"brood_size": np.nan}}, "NaN"),
        ("food", {"average": "cells"}, "average must be"),
        ("food", {"adjust": "sidak"}, "adjust must be"),
        ("brood_size", {}, "gives 1. Choose its values with at="),
    ],
)
def test_refusals(by, options, message):
    with pytest.raises(ValueError, match=message):
        pairwise(fitted(OWLS, "owls", family="poisson"), frame("owls"), by, **options)


def test_a_factor_made_of_a_number_has_equal_weights_too():
    owls = frame("owls").assign(period=lambda d: pd.cut(d["arrival"], [0, 23, 24, 30]).astype(str))
    a, b = (
        marginal_means(GLMMRegressor(f"calls ~ food + {own}").fit(owls), owls, "food")
        for own in ("period", "cut(arrival, c(0, 23, 24, 30))")
    )
    pd.testing.assert_frame_equal(a, b)
