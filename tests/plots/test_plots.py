import numpy as np
import pytest
from helpers import simulate
from matplotlib import pyplot

from skglmm import GLMMRegressor, plots
from skglmm.inference import confint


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
