"""Maximum likelihood by Monte Carlo (Møller 2008, §4; Møller & Waagepetersen 2001, §7.4).

A log likelihood is a weighted sum of logs of integrals, each a `SampledIntegral`. A Gibbs model
has its normalising constant, with a negative weight. Missing points, parents or a field are
integrated out, with a positive one.
"""
