import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

from skglmm import GLMMRegressor
from skglmm.exceptions import DataWarning
from skglmm.families import Gaussian
from skglmm.formula.build import build_design
from skglmm.tables.table import Table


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
        ("I(x / np.std(x))", lambda d: d.x / np.std(d.x.to_numpy())),
        ("I(k * g % 3)", lambda d: d.k * d.g % 3),
    ],
)
def test_expressions_mean_what_they_do_in_r(term, wanted, data):
    np.testing.assert_allclose(built(term, data)[1].iloc[:, 1], wanted(data).astype(float))


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)", "I(x - x.mean())", "I(x / sd(x))", "poly(x, 2)", "bs(x, df=4)", "ns(x, 3)",
        "cut(x, 3)", "poly(x, z, degree=2)", "as.numeric(factor(k))", "relevel(a, 'r')",
        "interaction(b, k)", "dummy(k)", "factor(b, labels=c('one', 'two'))",
    ],
)  # fmt: skip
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
    groupings = [spec.groupings[term.factor] for term in spec.independent_terms]
    assert [
        (g.name, g.effects[t.span]) for g, t in zip(groupings, spec.independent_terms, strict=True)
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
        ("y ~ z + x > 0", "conditions in I"),
        ("y ~ !k + x", "conditions in I"),
        ("offset(x, z)", "only argument"),
        ("I(x * T)", "'T' is not in X"),
        ("np.exp(x, where=False)", "no argument 'where'"),
        ("np.add(x, z, out=x)", "no argument 'out'"),
        ("I(x - mean(x, weights=z))", "no argument 'weights'"),
        ("I(x - mean(x, axis=1))", "axis"),
        ("scale(x, center=z)", "one number"),
        ("bs(x, df=5, knots=2)", "not both"),
        ("bs(x, knots=5, Boundary.knots=c(1, 3))", "between the bounds"),
        ("poly(k, 4)", "distinct values"),
        ("poly(x, 2.5)", "whole number"),
        ("cut(x, c(1, 2))", "outside the breaks"),
        ("C(a, contr.sum(4))", "for 4 levels"),
        ("relevel(a, 'z')", "reference level"),
        ("dummy(a, 'z')", "of the levels"),
        ("I(log(z) > 0)", "NaN"),
        ("ifelse(sqrt(z) > 1, x, 0)", "NaN"),
        ("I(a %in% b)", "use '=='"),
        ("I(a = 'p')", "no argument 'a'"),
        ("I(1 < x < 2)", "join comparisons"),
        ("frobnicate(x)", r"unknown function 'frobnicate'\. [^']*$"),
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
@pytest.mark.usefixtures("overflow_is_a_value")
def test_malformed(formula, message, data):
    with pytest.raises(ValueError, match=message):
        built(formula, data)


RECORDED = json.loads(
    gzip.decompress(
        (Path(__file__).parents[1] / "data" / "r-formulas" / "matrices.json.gz").read_bytes()
    )
)


def beside_r(formula):
    table = Table(RECORDED["data"])
    with np.errstate(all="ignore"):
        _, design, doubts = build_design(formula, table, np.ones(48), None, Gaussian())
    return np.array([np.ones(48) if c is None else c for c in design.columns]), doubts


def test_functions_and_precedence_give_the_columns_of_r():
    assert len(RECORDED["columns"]) > 150
    for formula, wanted in RECORDED["columns"].items():
        ours, doubts = beside_r(formula)
        np.testing.assert_allclose(ours, wanted, rtol=1e-8, atol=1e-9, err_msg=formula)
        assert not doubts, formula


def test_random_formulas_give_the_model_of_r_or_say_that_they_do_not():
    outcomes = []
    for formula, wanted in RECORDED["spans"].items():
        ours, doubts = beside_r(formula)
        ranks = {np.linalg.matrix_rank(m, 1e-7) for m in (ours, wanted, np.vstack([ours, wanted]))}
        outcomes.append(len(ranks) == 1)
        assert outcomes[-1] != bool(doubts), formula
    assert sum(outcomes) > 150
    assert outcomes.count(False) > 20


@pytest.mark.parametrize(
    ("formula", "message", "same_as"),
    [
        ("y ~ x + y", "also on the right side", "y ~ x"),
        ("y ~ x + I(y > 0)", "predicts itself", None),
        ("y ~ x - zz", "removes 'zz'.*Did you mean 'z'", "y ~ x"),
        ("y ~ 1 / x", "Put arithmetic in I", "y ~ x"),
        ("y ~ flag:x", r"write C\(flag\)", "y ~ I(flag * x)"),
        ("y ~ as.numeric(dose)", r"as.numeric\(factor", "y ~ I(k^2)"),
        ("y ~ I(a == c('p', 'q'))", "R recycles", "y ~ I(a != 'r')"),
        ("y ~ x:z + x:a", "R leaves a level out", None),
        ("y ~ (rank || g)", r"C\(rank, contr.poly\)", "y ~ (a || g)"),
    ],
)
@pytest.mark.filterwarnings("ignore::skglmm.exceptions.SingularFitWarning")
def test_doubtful_formulas_are_named(formula, message, same_as, data):
    data = data.assign(flag=data.z > 0, dose=pd.Categorical(data.k**2))
    data["rank"] = pd.Categorical(data.a, ordered=True)
    with pytest.warns(DataWarning, match=message):
        model = GLMMRegressor(formula).fit(data)
    if same_as:
        np.testing.assert_allclose(
            model.predict(data), GLMMRegressor(same_as).fit(data).predict(data)
        )


def test_a_column_hides_a_constant_for_good(data):
    constant, column = (
        GLMMRegressor("y ~ I(pi * x)").fit(rows) for rows in (data, data.assign(pi=data.z))
    )
    np.testing.assert_allclose(constant.predict(data.assign(pi=0.0)), constant.predict(data))
    np.testing.assert_allclose(column.coef_, np.polyfit(data.z * data.x, data.y, 1)[0])
    with pytest.raises(ValueError, match="'pi' is not in X"):
        column.predict(data)


def test_large_ids_keep_their_last_digit_in_expressions(data):
    data["id"] = data.g + 2**60
    columns = built(f"I(id == {2**60 + 1}) + I(id %% 2)", data)[1]
    np.testing.assert_array_equal(columns.iloc[:, 1:], np.column_stack([data.g == 1, data.g % 2]))


@pytest.mark.parametrize("term", ["cr(x, df=4)", "cc(x, df=4)", "bs(x, 4, intercept=TRUE)"])
def test_a_basis_that_holds_the_constant_gives_it_up_to_the_intercept(term, data):
    model, plain = (GLMMRegressor(f"y ~ {start} + {term}").fit(data) for start in "10")
    assert model.fixed_effects_["std_error"].notna().all()
    np.testing.assert_allclose(model.predict(data), plain.predict(data), atol=1e-10)
    assert len(model.set_params(alpha=1.0).fit(data).coef_) == 4


def test_a_natural_spline_is_straight_beyond_its_knots(data):
    model = GLMMRegressor("y ~ ns(x, 4)").fit(data)
    slopes = np.diff(model.predict({"x": data.x.max() + np.array([-1e-5, 0, 1, 2])}))
    np.testing.assert_allclose(slopes / [1e-5, 1, 1], slopes[2], rtol=1e-6)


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
