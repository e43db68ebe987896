"""Fits the networks that combine the tests of a loop's health, on simulated loops alone.

pip install scikit-learn
python scripts/calibrate_diagnosis.py CACHE_FOLDER

It rewrites agent/monitoring/diagnosis_weights.npz, and takes about an hour of processor time. Empty
the cache after a change to the indices or to the simulated loops. Then run `bench health`.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from calibration_loops import BROAD, QUIET, draw_batch
from numpy.typing import NDArray
from sklearn.neural_network import MLPClassifier  # type: ignore[import-not-found, unused-ignore]

from agent.monitoring import diagnosis
from agent.monitoring.indices.combined import run_tests

BATCHES = dict.fromkeys(range(300), BROAD) | dict.fromkeys(range(1000, 1140), QUIET)
"""The mix of each batch, by its seed."""
LOOPS_PER_BATCH = 400
NETWORKS, LAYERS, EPOCHS = 6, (128, 48), 36
# Noise on the indices, and leaving some out, keep a network from leaning on any one of them. Real
# loops differ from simulated ones in some index or other.
NOISE, DROPPED = 0.25, 0.2


def cached_batch(cache: Path, seed: int) -> Path:
    path = cache / f"{seed}.npz"
    if not path.exists():
        loops = list(draw_batch(seed, LOOPS_PER_BATCH, BATCHES[seed]))
        rows = [run_tests(each.pv, each.op, each.sp, each.type).indices for each in loops]
        indices = np.array([list(row.values()) for row in rows], dtype=np.float32)
        np.savez(path, names=list(rows[0]), indices=indices, causes=[x.cause.value for x in loops])
    return path


def fitted_network(scores: NDArray[np.float32], causes: NDArray[np.str_], seed: int) -> Any:
    random = np.random.default_rng(seed)
    network = MLPClassifier(LAYERS, alpha=0.15, batch_size=256, random_state=seed)
    for epoch in range(EPOCHS):
        noisy = scores + NOISE * random.standard_normal(scores.shape, dtype=np.float32)
        noisy *= (random.random(scores.shape, dtype=np.float32) > DROPPED) / np.float32(1 - DROPPED)
        network.partial_fit(noisy, causes, classes=np.unique(causes))
        # scikit-learn has no public schedule for Adam's rate.
        network._optimizer.learning_rate_init = 2e-3 * (1 - epoch / EPOCHS)
    return network


def main(cache: Path) -> None:
    cache.mkdir(exist_ok=True)
    with ProcessPoolExecutor() as pool:
        batches = [dict(np.load(x)) for x in pool.map(partial(cached_batch, cache), BATCHES)]
        indices, causes = (
            np.concatenate([b[key] for b in batches]) for key in ("indices", "causes")
        )
        mean, sd = indices.mean(axis=0), indices.std(axis=0) + np.float32(1e-3)
        limit = diagnosis.MAX_STANDARD_SCORE
        scores = np.clip((indices - mean) / sd, -limit, limit)
        networks = list(pool.map(partial(fitted_network, scores, causes), range(NETWORKS)))
    stored = {"names": batches[0]["names"], "mean": mean, "sd": sd, "causes": networks[0].classes_}
    for layer in range(len(LAYERS) + 1):
        stored[f"weights {layer}"] = np.array([x.coefs_[layer] for x in networks], dtype=np.float16)
        stored[f"biases {layer}"] = np.array([[x.intercepts_[layer]] for x in networks])
    np.savez_compressed(Path(diagnosis.__file__).with_name(diagnosis.WEIGHTS_FILE), **stored)
    print(f"Fitted {NETWORKS} networks to {len(causes)} loops.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
