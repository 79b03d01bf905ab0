"""The record of what a fit knows of its latent terms and its fields."""

import numpy as np

from spjax.inference.engine.laplace.result import FittedField, LatentFit, Profile, VarianceTable
from spjax.io.saved.geometry import Record
from spjax.numerics.low_rank import AnyMatrix, SparsePlusLowRank

_VARIANCES = "value", "centre", "error", "noise", "boundary"


def latent_record(latent: LatentFit) -> Record:
    return {
        "variances": _variances_record(latent.variances),
        "effects": latent.effects,
        "covariance": _matrix_record(latent.covariance),
        "loadings": _matrix_record(latent.loadings),
        "changes": [
            {"first": first, "matrix": _matrix_record(matrix)} for first, matrix in latent.changes
        ],
        "spread": latent.spread,
        "edf": latent.edf,
        "tests": dict(latent.tests),
        "effective_parameters": latent.parameters,
        "notes": latent.notes,
        "fields": [field._asdict() for field in latent.fields],
    }


def latent_from(record: Record) -> LatentFit:
    return LatentFit(
        variances=_variances_from(record["variances"]),
        effects=record["effects"],
        covariance=_matrix_from(record["covariance"]),
        loadings=_matrix_from(record["loadings"]),
        changes=[(change["first"], _matrix_from(change["matrix"])) for change in record["changes"]],
        spread=record["spread"],
        edf=record["edf"],
        tests={name: tuple(test) for name, test in record["tests"].items()},
        parameters=record["effective_parameters"],
        notes=tuple(record["notes"]),
        fields=[FittedField(**entry) for entry in record["fields"]],
    )


def _variances_record(table: VarianceTable) -> Record:
    record = {key: getattr(table, key) for key in ("names", *_VARIANCES)}
    profiles = [{"name": name, **profile._asdict()} for name, profile in table.profiles.items()]
    return record | ({"profiles": profiles} if profiles else {})


def _variances_from(record: Record) -> VarianceTable:
    profiles = {
        profile["name"]: Profile(profile["deviates"], profile["variances"])
        for profile in record.get("profiles", ())
    }
    columns = {key: record[key] for key in _VARIANCES}
    return VarianceTable(tuple(record["names"]), **columns, profiles=profiles)


def _matrix_record(matrix: AnyMatrix) -> Record | np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    if not isinstance(matrix, SparsePlusLowRank):
        side = len(matrix.diagonal())
        matrix = SparsePlusLowRank(matrix, np.zeros((side, 0)), np.zeros((0, side)))
    entries = matrix.sparse.tocoo()
    sparse = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return sparse | {"left": matrix.left, "right": matrix.right}


def _matrix_from(record: Record | np.ndarray) -> AnyMatrix:
    if isinstance(record, np.ndarray):
        return record
    from scipy.sparse import csr_array

    left, right = record["left"], record["right"]
    entries = record["values"], (record["rows"], record["columns"])
    return SparsePlusLowRank(csr_array(entries, (len(left), right.shape[1])), left, right)
