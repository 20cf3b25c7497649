"""The report of a fit, as text and as HTML."""

import textwrap
from html import escape
from typing import NamedTuple

import numpy as np
from scipy import special

from .._utils.base import Array
from ..model.fitted import Model

_WIDTH = 88


class Summary(str):
    """Text that notebooks show as HTML."""

    html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class _Section(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_labels: int = 1  # the leading columns that hold names


def summarize(model: Model, classes: Array | None = None) -> Summary:
    """`classes` are a classifier's, of which the second is modelled."""
    sections = [_facts(model, classes), _fixed(model), _random(model), _dispersion(model)]
    sections = [section for section in sections if section.rows]
    notes = _notes(model)
    text = [
        *map(_text, sections),
        "\n".join(
            textwrap.fill(note, _WIDTH, initial_indent="* ", subsequent_indent="  ")
            for note in notes
        ),
    ]
    summary = Summary("\n\n".join(text).rstrip())
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    summary.html = (
        f"<div>{''.join(map(_html, sections))}{f'<ul>{items}</ul>' if items else ''}</div>"
    )
    return summary


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1000 else f"{value:.1f}"


def _test(z: float, p_value: float) -> list[str]:
    if np.isnan(z):
        return ["-", "-"]
    return [
        f"{z:.2f}" if abs(z) < 1e5 else f"{z:.2e}",
        "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}",
    ]


def _facts(model: Model, classes: Array | None) -> _Section:
    asked = model.settings.method.label
    method = (
        model.method_label
        + (f", chosen by {asked}" if asked != model.method_label else "")
        + (", REML" if model.settings.reml else "")
        + (f", alpha={model.settings.alpha:g}" if model.settings.alpha else "")
    )
    if "n_points" in model.diagnostics:
        method += f", {model.diagnostics['n_points']} points"
    rows = [
        ["Formula", " ".join((model.settings.formula or ".").split())],
        ["Family", f"{model.family.label}, {model.link.label} link"],
        [
            "Method",
            f"{method}; {'converged' if model.converged else 'did NOT converge'} after "
            f"{len(model.path)} iterations",
        ],
        ["Observations", f"{model.n_obs:.10g}"],
    ]
    if classes is not None:
        other, modelled = classes.tolist()
        rows.insert(2, ["Response", f"the probability of {modelled!r}, against {other!r}"])
    groupings = [model.spec.groupings[factor] for factor in model.factors_in_formula_order]
    if groupings:
        law = (
            model.settings.law.label
            if not model.settings.law.get_params()
            else " ".join(repr(model.settings.law).split())
        )
        rows.append(
            [
                "Groups",
                ", ".join(f"{g.name} ({g.n_levels})" for g in groupings) + f"; {law} effects",
            ]
        )
    if np.isnan(model.log_likelihood):
        has_one = model.settings.method.needs_likelihood
        why = "that can be trusted" if has_one else "under this method and family"
        rows.append(["Log-likelihood", f"none {why}"])
    else:
        error = model.diagnostics["log_likelihood_error"]
        aic, bic = (model.information_criterion(cost) for cost in (2, np.log(model.n_obs)))
        rows.append(
            [
                "Log-likelihood",
                f"{model.log_likelihood:.2f}{f' ± {error:.2f}' if error else ''}   AIC {aic:.2f}  "
                f" BIC {bic:.2f}",
            ]
        )
    return _Section("Generalized linear mixed model", [], rows, 2)


def _fixed(model: Model) -> _Section:
    rows = [
        [
            str(name),
            _number(estimate),
            _number(error),
            *_test(z, p_value),
            _number(low),
            _number(high),
        ]
        for name, estimate, error, z, p_value, low, high in model.fixed_effects().itertuples()
    ]
    return _Section("Fixed effects", ["", "estimate", "std error", "z", "p", "2.5%", "97.5%"], rows)


def _random(model: Model) -> _Section:
    rows = []
    for group, effect, other, estimate, error, derived in model.variance_components().itertuples(
        index=False
    ):
        z, is_variance = estimate / error, effect == other
        p_value = special.ndtr(-abs(z)) * (1 if is_variance else 2)
        name = effect if is_variance else f"{effect}, {other}"
        rows.append(
            [group, name, _number(estimate), _number(error), *_test(z, p_value), _number(derived)]
        )
    return _Section(
        "Variance components",
        ["group", "effect", "estimate", "std error", "z", "p", "sd or corr"],
        rows,
        2,
    )


def _dispersion(model: Model) -> _Section:
    values = model.layout.family_values(model.parameters)
    rows = [
        [model.family.label, _number(v), _number(model.std_error_of(n))] for n, v in values.items()
    ]
    return _Section("Dispersion", ["", "estimate", "std error"], rows)


def _notes(model: Model) -> list[str]:
    notes = list(model.notices)
    if "note" in model.diagnostics:
        notes.append(str(model.diagnostics["note"]))
    if model.n_added:
        notes.append(
            f"{model.n_added:.10g} further rows have informed the groups' effects since the fit. "
            "The estimates and the log-likelihood are those of the fit."
        )
    if model.layout.terms:
        notes.append(
            "Tests of variances are one-sided. Zero is on the boundary of their range, so these "
            "Wald p-values are rough; prefer skglmm.inference.compare."
        )
    if model.diagnostics["solver"] == "iterative":
        notes.append("The iterative solver was used: the log-determinant is a stochastic estimate.")
    if "mc_std_error" in model.diagnostics:
        with np.errstate(all="ignore"):
            share = np.nan_to_num(model.diagnostics["mc_std_error"] / model.std_errors).max()
        notes.append(f"The Monte Carlo error is at most {share:.1%} of each standard error.")
    return notes


def _text(section: _Section) -> str:
    table = [section.header, *section.rows] if section.header else section.rows
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if i < section.n_labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in table
    ]
    return "\n".join([section.title, *(f"  {line}".rstrip() for line in lines)])


def _html(section: _Section) -> str:
    def row(cells: list[str], tag: str) -> str:
        sides = ("left" if i < section.n_labels else "right" for i in range(len(cells)))
        pairs = zip(cells, sides, strict=True)
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell, side in pairs
            )
            + "</tr>"
        )

    head = f"<thead>{row(section.header, 'th')}</thead>" if section.header else ""
    body = "".join(row(cells, "td") for cells in section.rows)
    table = '<table class="tex2jax_ignore mathjax_ignore">'  # a $ in a name is no mathematics
    return f"<h4>{section.title}</h4>{table}{head}<tbody>{body}</tbody></table>"
