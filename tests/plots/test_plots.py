import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from matplotlib import pyplot

from skglmm import GLMMRegressor, plots
from skglmm.inference import confint
from skglmm.plots.residuals import envelope


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("groups", [10, 5000])
def test_random_effects(groups):
    formula, data = simulate(groups=groups)
    data["g"] = [f"$\\bad{{{g}$" for g in data["g"]]  # invalid if it were read as mathematics
    model = GLMMRegressor(formula, family="poisson").fit(data)
    modes = np.sort(model.random_effects_["g"]["Intercept"])
    caterpillar = plots.RandomEffectsDisplay.from_estimator(model)
    caterpillar.figure_.canvas.draw()
    np.testing.assert_allclose(caterpillar.ax_.collections[1].get_offsets()[:, 0], modes)
    assert len(caterpillar.ax_.get_yticks()) <= 12
    qq = plots.RandomEffectsDisplay.from_estimator(
        model, kind="qq", group="g", ax=(ax := pyplot.subplots()[1])
    )
    assert qq.ax_ is ax
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], modes)


def test_coefficients_residuals_and_profiles():
    formula, data = simulate()
    fits = [GLMMRegressor(formula, family="poisson", method=m).fit(data) for m in ("la1", "qlpl")]
    ax = plots.CoefficientDisplay.from_estimator(fits).ax_
    assert [text.get_text() for text in ax.get_legend().texts] == ["la1", "qlpl"]
    for fit, bars in zip(fits, ax.collections, strict=True):
        np.testing.assert_allclose(bars.get_segments()[0][:, 0], confint(fit).loc["x"])
    ax = plots.ResidualDisplay.from_estimator(fits[0], data, kind="pearson").ax_
    np.testing.assert_allclose(
        ax.collections[0].get_offsets()[:, 1], fits[0].residuals(data, kind="pearson")
    )
    values, heights = (
        plots.ProfileDisplay.from_estimator(fits[0], data, parameters="x").ax_.lines[0].get_data()
    )
    np.testing.assert_allclose(
        np.interp(confint(fits[0], data, method="profile").loc["x"], values, heights),
        3.84,
        atol=0.01,
    )


def test_traces():
    formula, data = simulate()
    model = GLMMRegressor(formula, family="poisson", method="mcem", random_state=0).fit(data)
    last = plots.TraceDisplay.from_estimator(model).axes_[-1]
    np.testing.assert_allclose(last.lines[0].get_ydata(), model.history_["var(Intercept | g)"])
    assert len(plots.TraceDisplay.from_estimator(model, kind="draws").ax_.lines) == 3
    correlations = (
        plots.TraceDisplay.from_estimator(model, kind="autocorrelation").ax_.lines[0].get_ydata()
    )
    assert correlations[0] == 1
    assert np.abs(correlations[3:]).max() < 0.1
    with pytest.raises(ValueError, match="mcem"):
        plots.TraceDisplay.from_estimator(model.set_params(method="la1").fit(data), kind="draws")


def test_caterpillars_share_an_order_and_name_the_extremes():
    formula, data = simulate("gaussian", "(x | g)", groups=200)
    model = GLMMRegressor(formula).fit(data)
    effects = model.random_effects_["g"].sort_values("Intercept")
    for ax, name in zip(
        plots.RandomEffectsDisplay.from_estimator(model).axes_, effects, strict=True
    ):
        np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], effects[name])
        labels = [text.get_text() for text in ax.get_yticklabels()]
        assert [labels[0], labels[-1]] == [str(effects.index[0]), str(effects.index[-1])]


def test_a_history_is_drawn_on_the_scale_of_the_standard_errors():
    formula, data = simulate()
    model = GLMMRegressor(formula, family="poisson", method="mcem", random_state=0).fit(data)
    last = plots.TraceDisplay.from_estimator(model).axes_[-1]
    assert np.ptp(last.get_ylim()) >= 2 * model.variance_components_["std_error"][0]


def test_names_that_begin_with_an_underscore_stay_in_the_legend():
    formula, data = simulate(groups=3, size=20)
    data["f"], data["g"] = np.where(data.index % 2, "_a", "_b"), "_" + data["g"].astype(str)
    model = GLMMRegressor(formula + " + f", family="poisson", method="mcem", random_state=0).fit(
        data
    )
    displays = [
        (plots.CoefficientDisplay.from_estimator({"_a": model, "_b": model}), {"_a", "_b"}),
        (plots.MeansDisplay.from_estimator(model, data, ["x", "f"]), {"_a", "_b"}),
        (plots.TraceDisplay.from_estimator(model, kind="draws"), {"_0", "_1", "_2"}),
    ]
    for display, names in displays:
        assert {text.get_text() for text in display.ax_.get_legend().texts} == names


def test_means_are_a_band_or_intervals():
    formula, data = simulate()
    model = GLMMRegressor(formula + " + C(h %% 3) + cut(c, 2)", family="poisson").fit(data)
    x, y = plots.MeansDisplay.from_estimator(model, data, "x").ax_.lines[0].get_data()
    np.testing.assert_allclose([x.min(), x.max()], data["x"].agg(["min", "max"]))
    np.testing.assert_allclose(np.diff(np.log(y)) / np.diff(x), model.coef_[0])
    display = plots.MeansDisplay.from_estimator(model, data, "h", at={"h": [0, 1]})
    bars = np.array(display.ax_.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, display.means[["conf_low", "conf_high"]])


def test_a_true_binary_model_shows_no_trend():
    formula, data = simulate("binomial", groups=600, size=4, sd=1.5)
    data = data.assign(y=np.random.default_rng(1).binomial(1, data["mean"] / 8), n=1, label="a")
    model = GLMMRegressor(formula, family="binomial", method="ghq").fit(data)
    old, new = (
        plots.ResidualDisplay.from_estimator(model, data, kind=kind, random_state=0)
        for kind in ("quantile", None)
    )
    assert np.corrcoef(old.linear_predictor, old.residuals)[0, 1] > 0.15
    assert abs(np.corrcoef(new.linear_predictor, new.residuals)[0, 1]) < 0.05
    data["when"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["g"], "D")
    data["gaps"], data["id"] = data["x"].where(data["x"] > 0), data["g"].astype(str)
    for name in ("x", "label", "when", "gaps", "id"):
        display = plots.ResidualDisplay.from_estimator(model, data, against=name, random_state=0)
        display.figure_.canvas.draw()
        assert display.ax_.get_xlabel() == name


@pytest.mark.parametrize("count", [5, 3000])
def test_the_envelope_holds_whole_samples(count):
    ranks, low, high = envelope(count)
    samples = np.sort(np.random.default_rng(1).random((2000, count)))[:, ranks.astype(int) - 1]
    assert ((low < samples) & (samples < high)).all(1).mean() == pytest.approx(0.95, abs=0.02)
