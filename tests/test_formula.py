import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from skglmm import GLMMRegressor
from skglmm.families import Gaussian
from skglmm.formula.spec import build_design
from skglmm.formula.table import Table


@pytest.fixture
def data():
    rng, n = np.random.default_rng(0), 300
    labels = {
        name: rng.choice(list(levels), n)
        for name, levels in zip("abc", ("pqr", "st", "uvw"), strict=True)
    }
    numbers = {"x": rng.uniform(1, 3, n), "z": rng.normal(size=n), "k": rng.integers(1, 5, n)}
    return pd.DataFrame(
        {**labels, **numbers, "g": rng.integers(12, size=n), "y": rng.normal(size=n)}
    )


def built(formula, data):
    spec, design, _ = build_design(formula, Table(data), data["y"], None, Gaussian())
    columns = [np.ones(len(data)) if column is None else column for column in design.columns]
    return spec, pd.DataFrame(np.column_stack(columns), columns=spec.fixed.names)


@pytest.mark.parametrize(
    "formula",
    [
        "x + a", "0 + a + b", "a * b * x", "a:b", "0 + a:b", "a / b", "a:x", "x + a:x - 1",
        "a + a:b:c", "(a + b + x)^2 - a:b", "C(k) + log(x)", "scale(x) * center(z)", "poly(x, 3)",
        "bs(x, df=5)", "cr(x, df=4) - 1", "C(a, contr.sum) * b", "C(a, contr.helmert)",
        "C(a, contr.treatment('q'))", "C(a, levels=['r', 'p', 'q'])", "np.exp(z):b",
    ],
)  # fmt: skip
def test_columns_are_formulaics(formula, data):
    ours, theirs = built(formula, data)[1], model_matrix(formula, data)
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "wanted"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(-k^2 + 1)", lambda d: 1 - d.k**2),
        ("sqrt(x)", lambda d: d.x**0.5),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("{x * z}", lambda d: d.x * d.z),
        ("I(k > 1 & k < 4)", lambda d: d.k.between(2, 3)),
        ("I(a == 'q')", lambda d: d.a == "q"),
        ("I(a %in% c('p', 'r'))", lambda d: d.a != "q"),
        ("ifelse(z > 0, x, 0)", lambda d: d.x * (d.z > 0)),
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("factor(k > 2)", lambda d: d.k > 2),
    ],
)
def test_expressions_mean_what_they_do_in_r(term, wanted, data):
    np.testing.assert_allclose(built(term, data)[1].iloc[:, 1], wanted(data).astype(float))


@pytest.mark.parametrize(
    "term", ["scale(x)", "I(x - x.mean())", "I(x / sd(x))", "poly(x, 2)", "bs(x, df=4)"]
)
def test_transforms_remember_the_training_data(term, data):
    model = GLMMRegressor(f"y ~ {term}").fit(data)
    np.testing.assert_allclose(model.predict(data[:2]), model.predict(data)[:2])
    assert np.isfinite(model.predict(data[:1].assign(x=3.5))).all()


@pytest.mark.parametrize(
    ("terms", "wanted"),
    [
        ("(1 | g)", [("g", ["Intercept"])]),
        ("(0 + x | g)", [("g", ["x"])]),
        ("(b + x | g)", [("g", ["Intercept", "b[T.t]", "x"])]),
        ("(x || g)", [("g", ["Intercept"]), ("g", ["x"])]),
        ("(1 | a/b/c)", [(name, ["Intercept"]) for name in ("a", "a:b", "a:b:c")]),
        (
            "(1 | a) + (1 | g) + (0 + x | a)",
            [("a", ["Intercept"]), ("g", ["Intercept"]), ("a", ["x"])],
        ),
    ],
)
def test_random_terms(terms, wanted, data):
    spec = built(terms, data)[0]
    groupings = [spec.groupings[term.factor] for term in spec.terms]
    assert [
        (g.name, g.effects[t.span]) for g, t in zip(groupings, spec.terms, strict=True)
    ] == wanted


def test_dot_leaves_out_what_the_formula_uses(data):
    names = built("y ~ . - c + offset(log(x)) + weights(k) + (1 | g:a)", data)[0].fixed.names
    assert names == ["Intercept", "b[T.t]", "z"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + (1 | g", "unbalanced"),
        ("x)", "unbalanced"),
        ("x + 1 | g", "own brackets"),
        ("x:(1 | g)", "own brackets"),
        ("((1 | a) | b)", "own brackets"),
        ("x - (1 | g)", "own brackets"),
        ("(1 | g) + (1 | g)", "repeated"),
        ("(1 | g) + (x | g)", "repeated"),
        ("(1 | a:b) + (1 | b:a)", "repeated"),
        ("(1 | )", "effects | group"),
        ("(0 | g)", "none left"),
        ("(1 | 1)", "must name"),
        ("y ~ x ~ z", "more than one"),
        ("x +", "missing"),
        ("", "no terms"),
        ("0", "no term"),
        ("x z", "not a valid term"),
        ("2 * x", "not a valid term"),
        ("lgo(x)", "'log'"),
        ("x:offset(z)", "stand alone"),
        ("weights(x) + weights(k)", "more than once"),
        ("I(x +)", "not a valid expression"),
        ("`x", "Close every quote"),
        ("xx", "Did you mean 'x'"),
        ("I(__import__('os'))", "unknown function"),
        ("np.add(x, z, x)", "too many arguments"),
        ("C(a, contr.treatment('none'))", "reference level"),
        ("log(a)", "must hold numbers"),
    ],
)
def test_malformed(formula, message, data):
    with pytest.raises(ValueError, match=message):
        built(formula, data)


def test_the_response_may_come_from_either_side(data):
    data["y"] = np.exp(data["y"])
    wanted = GLMMRegressor("x").fit(data, np.log(data["y"])).coef_
    model = GLMMRegressor("log(y) ~ x")
    for arguments in (
        (data,),
        (data, data["y"]),
        (data, np.log(data["y"])),
        (data[["x"]], data["y"]),
    ):
        np.testing.assert_allclose(model.fit(*arguments).coef_, wanted)
    with pytest.raises(ValueError, match="Pass only one"):
        model.fit(data, data["z"])
    with pytest.warns(UserWarning, match="y is used"):
        assert GLMMRegressor("y ~ x").fit(
            data, data["x"] * 2 + data["z"] / 1e3
        ).coef_ == pytest.approx(2, abs=1e-3)
