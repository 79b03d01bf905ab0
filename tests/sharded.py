"""Each pure function under `shard_map`, and on sharded inputs, gives what it does under `vmap`.

JAX_NUM_CPU_DEVICES=2 python -m tests.sharded
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import spjax as sp
from tests.support import SQUARE, inhibited, key, quietly

STRAUSS = sp.Gibbs(1.0, sp.Strauss(0.7, 0.3))
MESH, ROWS = Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows")


def check(name, function, items):
    print(name, flush=True)
    mapped = jax.vmap(function)
    wanted = jax.jit(mapped)(items)
    assert np.isfinite(wanted).all()
    placed = jax.device_put(items, NamedSharding(MESH, ROWS))
    by_hand = jax.shard_map(mapped, mesh=MESH, in_specs=ROWS, out_specs=ROWS)
    for run in mapped, by_hand:
        np.testing.assert_allclose(jax.jit(run)(placed), wanted, 1e-6)


def main():
    keys, scales = jax.random.split(key(0), 4), jnp.linspace(0.8, 1.1, 4)
    k = sp.k_estimator(SQUARE, [1.0])
    for model in STRAUSS, sp.Thomas(1.0, 0.2, 0.3), sp.LGCP(1.0, sp.Exponential(1.0, 1.0)):
        draw = sp.simulator(model, SQUARE, 256)
        check(model.title, lambda key, draw=draw, model=model: k(draw(key, model)), keys)

    draw = sp.simulator(STRAUSS, SQUARE, 128)
    curve = sp.Poisson("s(x)")
    for_curve = sp.preparer(curve, SQUARE, sp.CompositeLikelihood(grid=(40, 1)), 128)
    check(
        "a smooth",
        lambda key: sp.estimate(curve, for_curve(draw(key, STRAUSS))).stderr["Intercept"],
        keys,
    )
    prepare = sp.preparer(STRAUSS, SQUARE, sp.Pseudolikelihood(grid=20), 128)
    check(
        "estimate", lambda key: sp.estimate(STRAUSS, prepare(draw(key, STRAUSS))).covariance, keys
    )

    hawkes, unset = sp.Hawkes(0.02, 0.5, 0.2, 1.0), sp.Hawkes("1")
    in_time = sp.simulator(hawkes, SQUARE, 192, period=(0, 25))
    ordered = sp.preparer(unset, SQUARE, capacity=192, period=(0, 25))
    check("Hawkes", lambda key: sp.estimate(unset, ordered(in_time(key, hawkes))).covariance, keys)

    pattern = inhibited(SQUARE)
    for model, penalty in (sp.Poisson("x"), sp.Lasso(0.1)), (sp.Poisson("s(x, k=5)"), ()):
        data = sp.prepare(model, pattern, sp.CompositeLikelihood(grid=20))
        start = sp.initialize(model, data)

        def level(scale, data=data, start=start, penalty=penalty):
            solved = sp.solve(start, data.weighted(jnp.full(len(pattern), scale)), penalty)
            return sp.get_params(solved)["Intercept"]

        check(f"gradient of solve, {model.trend.text}", jax.grad(level), scales)

    events = sp.simulate(key(0), sp.Hawkes(0.05, 0.5, 0.2, 1.0), SQUARE, period=(0, 20))
    for model, points, method in (
        (sp.Gibbs("1", sp.AreaInteraction(0.3)), pattern, sp.Pseudolikelihood(grid=20)),
        (sp.Thomas(), pattern, None),
        (sp.Hawkes("1"), events, None),
    ):
        data = sp.prepare(model, points, method)
        start = sp.initialize(model, data)

        def loss(scale, data=data, start=start):
            return sp.loss(sp.set_params(start, {"Intercept": -scale}), data)

        check(f"gradient of loss, {model.title}", jax.grad(loss), scales)

    # One fit a device: with no more cores than devices, batches of large factorisations can hang.
    data = sp.prepare(sp.LGCP(), pattern, sp.Laplace(grid=8))
    start = sp.initialize(sp.LGCP(), data)

    def field_loss(scale):
        return sp.loss(sp.set_params(start, {"Intercept": -scale[0]}), data)[None]

    for function, checks in (field_loss, True), (jax.grad(lambda s: field_loss(s)[0]), False):
        run = jax.shard_map(function, mesh=MESH, in_specs=ROWS, out_specs=ROWS, check_vma=checks)
        np.testing.assert_allclose(jax.jit(run)(scales[:2])[1], function(scales[1:2])[0], 1e-5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with quietly():
        main()
