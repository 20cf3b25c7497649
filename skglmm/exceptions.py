"""Warning classes, so that each kind can be filtered on its own."""

from sklearn.exceptions import ConvergenceWarning as _ScikitLearnConvergenceWarning

__all__ = [
    "AliasedColumnsWarning",
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "GLMMWarning",
    "IdentifiabilityWarning",
    "PluginWarning",
    "PredictionWarning",
    "SeparationWarning",
    "SingularFitWarning",
]


class GLMMWarning(UserWarning):
    """Base class of every warning that skglmm emits.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", GLMMWarning)
    """


class ConvergenceWarning(GLMMWarning, _ScikitLearnConvergenceWarning):
    """The fit stopped short of a solution. Also scikit-learn's ``ConvergenceWarning``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ConvergenceWarning)
    """


class SingularFitWarning(GLMMWarning):
    """A variance, a correlation or the dispersion lies on the edge of its range.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SingularFitWarning)
    """


class AliasedColumnsWarning(GLMMWarning):
    """Design columns that repeat earlier ones were given coefficient 0.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", AliasedColumnsWarning)
    """


class SeparationWarning(GLMMWarning):
    """The data push some fitted means to the edge of their range.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SeparationWarning)
    """


class IdentifiabilityWarning(GLMMWarning):
    """The data cannot tell a variance from another parameter.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", IdentifiabilityWarning)
    """


class ApproximationWarning(GLMMWarning):
    """A Laplace approximation, quadrature or Monte Carlo estimate is too inaccurate here.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ApproximationWarning)
    """


class DataWarning(GLMMWarning):
    """The table was used as given, but looks like a mistake.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", DataWarning)
    """


class PredictionWarning(GLMMWarning):
    """A prediction needed a substitute: an unseen level, or a mean that does not exist.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", PredictionWarning)
    """


class PluginWarning(GLMMWarning):
    """A plugin could not be loaded, or claims a name that is taken.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", PluginWarning)
    """
