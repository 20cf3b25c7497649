import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, differences, frame, quiet_fit, simulate
from scipy import stats

from skglmm import GLMMRegressor
from skglmm.inference import confint, marginal_means, pairwise
from skglmm.linalg import curvature

CASES = json.loads((Path(__file__).parents[1] / "data/small-samples/cases.json").read_text())
BOTH = ["satterthwaite", "kenward_roger"]
both = pytest.mark.parametrize("df_method", BOTH)


def corrected(formula, data, df_method, weights=None, **options):
    model = GLMMRegressor(formula, df_method=df_method, **{"reml": True} | options)
    return pickle.loads(pickle.dumps(quiet_fit(model, data, sample_weight=weights)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['df_method']} {case['formula']}")
def test_against_lmertest_pbkrtest_and_emmeans(case):
    data = frame(case["data"]).iloc[case["rows"]]
    model = corrected(case["formula"], data, case["df_method"], reml=case["reml"])
    columns = ["estimate", "std_error", "df", "conf_low", "conf_high", "statistic", "p_value"]
    found = {
        "fixed": model.fixed_effects_[columns[:3]],
        "anova": model.anova(type=3).iloc[:, :3],
        "means": marginal_means(model, data, case["by"]),
        "pairs": pairwise(model, data, case["by"])[columns],
    }
    for key, table in found.items():
        np.testing.assert_allclose(table, case[key], rtol=1e-4, atol=1e-8, err_msg=key)
    np.testing.assert_allclose(model.anova().iloc[-1, :3], case["last_of_type_2"], rtol=2e-3)


@both
def test_a_split_plot_gets_the_exact_tests(df_method):
    """Yates's analysis of variance."""
    model = corrected("yield ~ variety * C(nitro) + (1 | block/variety)", frame("oats"), df_method)
    wanted = [[1.4853, 2, 10, 0.2724], [37.6856, 3, 45, 0.0], [0.3028, 6, 45, 0.9322]]
    for kind in (2, 3):
        np.testing.assert_allclose(model.anova(type=kind), wanted, atol=1e-4)


@both
def test_without_groups_or_on_the_boundary_it_is_students_test(df_method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 5), "y": rng.normal(size=30)})
    data["y"] += 0.3 * (data["g"] % 2) - data.groupby("g")["y"].transform("mean")
    data["a"] = data["g"] % 2
    wanted = stats.ttest_ind(data["y"][data["a"] == 1], data["y"][data["a"] == 0])
    for formula in ("y ~ a", "y ~ a + (1 | g)"):
        model = corrected(formula, data, df_method)
        # Without groups the Hessian is differenced, and good to four digits.
        row = [wanted.df, wanted.statistic, wanted.pvalue]
        np.testing.assert_allclose(model.fixed_effects_.loc["a"][2:5], row, rtol=1e-4)
        np.testing.assert_allclose(model.wald_test("a").iloc[0, 2:], row, rtol=1e-4)
        np.testing.assert_allclose(confint(model).loc["a"], wanted.confidence_interval(), rtol=1e-4)


def dense(model, data):
    """X, the matrices that the variance components multiply, and their estimates."""
    x = np.column_stack([np.ones(len(data)), data["x"], data["g"] % 2])
    values, parts = {"Intercept": x[:, 0], "x": x[:, 1]}, []
    for row in model.variance_components_.itertuples():
        half = np.outer(values[row.effect], values[row.other_effect])
        same = np.equal.outer(*[data[row.group].to_numpy()] * 2)
        parts.append(same * (half if row.effect == row.other_effect else half + half.T))
    estimates = np.append(model.variance_components_["estimate"], model.dispersion_)
    return x, np.array([*parts, np.diag(1 / data["w"])]), estimates


@pytest.mark.parametrize("terms", ["(x | g)", "(x || g) + (1 | c)", "(x | g) + (1 | h) + (1 | c)"])
def test_kenward_roger_against_dense_algebra(terms, monkeypatch):
    _, data = simulate("gaussian", terms.replace("||", "|"), sd=1.0, seed=1)
    data = data.assign(w=1 + data.index % 3).drop(range(0, 60, 4))
    formula = f"y ~ x + I(g %% 2) + weights(w) + {terms}"
    model = corrected(formula, data, "kenward_roger")
    assert not model.singular_
    x, parts, estimates = dense(model, data)
    inverse = np.linalg.inv(np.tensordot(estimates, parts, 1))
    phi = np.linalg.inv(x.T @ inverse @ x)
    projection = inverse - inverse @ x @ phi @ x.T @ inverse
    errors = 2 * np.linalg.inv(np.einsum("iab,jba->ij", *[projection @ parts] * 2))
    pushed = parts @ inverse @ x
    wanted = phi + 2 * phi @ np.einsum("ij,iap,jaq->pq", errors, pushed, projection @ pushed) @ phi
    slopes = np.einsum("ipp->ip", phi @ x.T @ inverse @ pushed @ phi)
    df = 2 * phi.diagonal() ** 2 / np.einsum("ip,ij,jp->p", slopes, errors, slopes)
    np.testing.assert_allclose(model.covariance_, wanted, rtol=1e-6)
    np.testing.assert_allclose(model.fixed_effects_["df"], df, rtol=1e-6)
    # Models too large for the exact moments: all levels probed, and then a few random probes.
    monkeypatch.setattr(curvature, "_MOST_CELLS", 0)
    np.testing.assert_allclose(
        corrected(formula, data, "kenward_roger").covariance_, wanted, rtol=1e-4
    )
    monkeypatch.setattr(curvature, "_PROBES", 25)
    probed = corrected(formula, data, "kenward_roger").fixed_effects_["df"]
    np.testing.assert_allclose(probed, df, rtol=0.05)


@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_prediction_intervals_have_satterthwaites_df_of_their_error_variance(kind):
    formula, data = simulate("gaussian", "(x | g)", groups=8, sd=1.0)
    data["w"] = 1.0
    model = corrected("y ~ x + I(g %% 2) + (x | g)", data, "satterthwaite")
    assert not model.singular_
    x, parts, estimates = dense(model, pd.concat([data, data[:3].assign(g=[0, 3, 99])]))

    def error_variance(components):
        total = np.tensordot(components, parts, 1)
        own, between, inverse = total[-3:, -3:], total[-3:, :-3], np.linalg.inv(total[:-3, :-3])
        rest = x[-3:] - between @ inverse @ x[:-3]
        errors = own - between @ inverse @ between.T
        errors += rest @ np.linalg.solve(x[:-3].T @ inverse @ x[:-3], rest.T)
        return errors.diagonal() - components[-1] * (kind == "mean")

    slopes, errors = (
        differences(error_variance, estimates),
        model._model.estimate_covariance[3:, 3:],
    )
    df = 2 * error_variance(estimates) ** 2 / np.einsum("ip,ij,jp->p", slopes, errors, slopes)
    rows = data[:3].assign(g=[0, 3, 99])
    mean, std = model.predict(rows, return_std=True)
    std = np.sqrt(std**2 + model.dispersion_ * (kind == "observation"))
    upper = model.predict_interval(rows, kind=kind)["upper"]
    np.testing.assert_allclose((upper - mean) / std, stats.t.ppf(0.975, df), rtol=1e-6)


@both
def test_weights_count_rows(df_method):
    oats, formula = frame("oats"), "yield ~ variety + nitro + (1 | block/variety)"
    weights = np.arange(72) % 3
    a = corrected(formula, oats, df_method, weights)
    b = corrected(formula, oats.iloc[np.repeat(np.arange(72), weights)], df_method)
    pd.testing.assert_frame_equal(a.fixed_effects_, b.fixed_effects_, rtol=1e-5)


@pytest.mark.parametrize("df_method", ["asymptotic", *BOTH])
@pytest.mark.parametrize(
    "fixed",
    ["C(dose, contr.sum) * C(sex, contr.helmert)", "relevel(dose, 'Low') * sex", "dose * sex"],
)
def test_type_3_depends_on_neither_coding_nor_units(fixed, df_method):
    pups = frame("rat_pups")
    a = corrected("weight ~ dose * sex + size + (1 | litter)", pups, df_method)
    moved = pups.assign(size=1e9 + 1e3 * pups["size"], weight=1e-4 * pups["weight"])
    b = corrected(f"weight ~ {fixed} + size + (1 | litter)", moved, df_method)
    np.testing.assert_allclose(a.anova(type=3), b.anova(type=3), rtol=1e-4)


def test_type_3_tests_what_an_empty_cell_leaves():
    pups = frame("rat_pups").query("dose != 'Control' or sex != 'Female'")
    model = quiet_fit(GLMMRegressor("weight ~ dose * sex + (1 | litter)"), pups)
    table = model.anova(type=3)
    assert table["df"].tolist() == [1, 0, 1]
    with pytest.warns(UserWarning, match="2 of 3 cannot be estimated"):
        pair = pairwise(model, pups, "dose").loc["High - Low"]
    assert table.loc["dose", "statistic"] == pytest.approx(pair["statistic"] ** 2)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_every_method_takes_satterthwaite(method):
    options = {"reml": False, "method": method, "random_state": 0}
    model = corrected("yield ~ nitro + (1 | block)", frame("oats"), "satterthwaite", **options)
    wanted = corrected("yield ~ nitro + (1 | block)", frame("oats"), "satterthwaite", reml=False)
    if method != "qlpl":  # its variances have a sandwich covariance of their own
        np.testing.assert_allclose(
            model.fixed_effects_["df"], wanted.fixed_effects_["df"], rtol=0.1
        )
    assert (model.fixed_effects_["df"] > 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "for linear mixed models.*bootstrap"),
        ({"link": "log"}, "for linear mixed models"),
        ({"alpha": 0.1}, "penalised"),
        ({"df_method": "kenward_roger"}, "Set reml=True"),
        ({"df_method": "kr"}, "df_method must be 'asymptotic', 'satterthwaite' or 'kenward_roger'"),
    ],
)
def test_refusals(options, message):
    model = GLMMRegressor("yield ~ (1 | block)", **{"df_method": "satterthwaite"} | options)
    with pytest.raises(ValueError, match=message):
        model.fit(frame("oats"))


@both
def test_a_perfect_fit_is_reported_as_it_is(df_method):
    oats = frame("oats").assign(y=1.0)
    model = corrected("y ~ variety + (1 | block)", oats, df_method)
    np.testing.assert_allclose(model.predict_interval(oats), 1.0)
    assert "fits the response perfectly" in model.summary() and len(model.anova()) == 1
