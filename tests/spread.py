"""The same work on however many devices there are, printed as JSON.

python -m tests.spread DEVICES [PORT PROCESS]
"""

import json
import sys

import jax

if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import spjax as sp
from tests.support import HOLED, SQUARE, inhibited, key, quietly, uniform


def results():
    strauss, large = sp.Gibbs("1", sp.Strauss(0.7)), uniform(SQUARE, 40_000)
    with quietly():
        patterns = [inhibited(SQUARE, seed) for seed in range(5)]
        fits = sp.fit_batch(strauss, patterns, sp.Pseudolikelihood(grid=20))
        plots = [uniform(sp.Window.rectangle(0, 5 + k / 8, 0, 5), 30 + k, k) for k in range(34)]
        several = sp.fit_batch(sp.Poisson(), [*plots, large, uniform(HOLED, 50)])
        fit = sp.fit(sp.Poisson("x + y"), large)
        chains = sp.posterior(
            key(0), sp.Poisson(), patterns[0], draws=8, warmup=2, chains=3, grid=2
        )
    with jax.enable_x64(True):
        data = sp.prepare(fit.model, large)
        loss = sp.loss(fit.model, cut := sp.shard(data))
        assert len(cut.nodes.weight.sharding.device_set) == jax.device_count()
    return {
        "batch": [*fits.params["gamma"], *fits.stderr["gamma"]],
        "several jobs": [*several.params["Intercept"], several[20].patterns[0].window.area],
        "one large fit": [*fit.params.values(), *fit.stderr.values(), float(loss)],
        "chains": chains.draws["Intercept"].ravel().tolist(),
    }


if __name__ == "__main__":
    print("\n" + json.dumps({"devices": jax.device_count(), **results()}))
