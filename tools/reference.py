"""Which members of a class are public, and a MkDocs hook that shows those in the reference."""

import functools
import json
import pydoc
import re

import spjax as sp
from spjax.geometry.features.base import Features
from spjax.geometry.pattern import PatternStack
from spjax.inference.first_order.data.prepared import Prepared
from spjax.simulation.chains.chain import Chain

# The members that users call or write, of classes whose other members are the engine's.
MEMBERS = {
    sp.Model: "log_trend",
    sp.HasSimulator: "simulate",
    sp.HasPairCorrelation: "pair_correlation k_function width matching",
    sp.HasLatentField: "fields matrix",
    sp.HasDeterminantalKernel: "greatest_scale",
    sp.Cluster: "offspring_density radius_at sibling_density siblings_within",
    sp.Covariance: "correlation",
    sp.Interaction: "reach log_conditional log_bound",
    sp.LogLinearInteraction: "coefficients statistics",
    sp.PairInteraction: "log_factor",
    sp.Neighbourhood: "squared distance",
    sp.Spread: "profile density within",
    sp.Delay: "profile density within",
    sp.TimeSeries: "",
    Features: "",
    sp.MEstimator: "data terms",
    sp.Formula: "params",
    sp.PersistentChains: "model failed",
    Prepared: "with_covariates weighted moved",
    Chain: "init step run",
    PatternStack: "of take",
}
ALL_MEMBERS = "spjax.results", "spjax.geometry", "spjax.models.bound_pattern"
ENTRY = re.compile(r"^::: (spjax\.[\w.]+)$", re.MULTILINE)


def members(cls):
    """The public members that the class itself defines."""
    if cls in MEMBERS:
        return MEMBERS[cls].split()
    if cls is sp.Simulator or cls.__module__.startswith(ALL_MEMBERS):
        kinds = property, functools.cached_property, classmethod, type(members)
        return [k for k, own in vars(cls).items() if k[0] != "_" and isinstance(own, kinds)]
    return []


def is_built_by_users(cls):
    """Results are made by spjax's calls, and interfaces by their subclasses."""
    handed_over = {sp.BoundPattern, sp.Neighbourhood, sp.PersistentChains}
    handed_over |= {Prepared, Chain, PatternStack}
    if cls.__module__.startswith("spjax.results") or cls in handed_over:
        return False
    has_arguments = cls.__init__ is not object.__init__ or issubclass(cls, tuple)
    return has_arguments and not issubclass(cls, Exception)


def shown_members(cls):
    """Its own, and those that it takes from bases with no entry of their own."""
    public = [getattr(sp, name) for name in sp.__all__]
    bases = [base for base in cls.__mro__[1:] if base not in public]
    names = {name for owner in (cls, *bases) for name in members(owner)}
    if hasattr(cls, "plot"):
        names.add("plot")
    return sorted(names)


def on_page_markdown(markdown, **_):
    def with_members(entry):
        own = pydoc.locate(entry[1])
        if not isinstance(own, type):
            return entry[0]
        names = shown_members(own)
        options = {
            "members": names or False,
            "inherited_members": names,
            "merge_init_into_class": is_built_by_users(own),
        }
        return f"{entry[0]}\n    options: {json.dumps(options)}"

    return ENTRY.sub(with_members, markdown)
