"""The record of what a fit knows of its latent terms and its fields."""

from dataclasses import asdict

from spjax.inference.latent.result import FittedField, LatentFit, VarianceTable
from spjax.io.saved.geometry import Record

_VARIANCES = "value", "centre", "error", "noise", "boundary"


def latent_record(latent: LatentFit) -> Record:
    return {
        "variances": asdict(latent.variances),
        "effects": latent.effects,
        "covariance": latent.covariance,
        "loadings": latent.loadings,
        "changes": [{"first": first, "matrix": matrix} for first, matrix in latent.changes],
        "spread": latent.spread,
        "edf": latent.edf,
        "tests": latent.tests,
        "effective_parameters": latent.parameters,
        "notes": latent.notes,
        "fields": [own._asdict() for own in latent.fields],
    }


def latent_from(record: Record) -> LatentFit:
    table = record["variances"]
    return LatentFit(
        variances=VarianceTable(tuple(table["names"]), *(table[key] for key in _VARIANCES)),
        effects=record["effects"],
        covariance=record["covariance"],
        loadings=record["loadings"],
        changes=[(own["first"], own["matrix"]) for own in record["changes"]],
        spread=record["spread"],
        edf=record["edf"],
        tests={name: tuple(own) for name, own in record["tests"].items()},
        parameters=record["effective_parameters"],
        notes=tuple(record["notes"]),
        fields=[FittedField(**own) for own in record["fields"]],
    )
