"""`load`."""

from collections.abc import Iterable
from typing import Any

from spjax.errors import InputError
from spjax.io import archive
from spjax.io.files import FileName
from spjax.io.saved.components import Reader
from spjax.io.saved.geometry import Record
from spjax.io.saved.results import fit_from, posterior_from
from spjax.results.fit import Fit, fitted_model
from spjax.results.posterior import Posterior


def load(path: FileName, *, like: Any = None, classes: Iterable[Any] = ()) -> Any:
    """Open what `fit.save` or `posterior.save` wrote, in this release or an earlier one.

    A file holds no code, and names none to import. So hand back any of your own.

    Args:
        path: the file.
        like: a model of the same shape as the one saved, which holds your own modules and
            functions. It suits a neural network, or a function with no name.
        classes: your own classes and functions, which the file knows by their names. Those that
            it does not need are passed over.

    Returns:
        The `Fit` or the `Posterior`, with its data.

    Example:
        >>> fit.save("trees.spjax")
        >>> sp.load("trees.spjax").params == fit.params
        True
    """
    reader = Reader(classes, like)

    def fit(record: Record) -> Fit:
        saved = fit_from(reader, record)
        result = Fit(saved.report, saved.row, saved.request, saved.observations)
        fitted_model(result).known_objective = saved.height
        return result

    def posterior(record: Record) -> Posterior:
        return Posterior(*posterior_from(reader, record))

    result = archive.read(path, fit=fit, posterior=posterior)
    if like is not None and not reader.used_like:
        raise InputError("The saved model has no part of your own. Leave like out.")
    return result
