"""What `stored/optax_format_2.zip` holds. With a checkout of commit 57e0f69 at OLD, this wrote it:

cd tests && PYTHONPATH=OLD python -c "import stored_optax; stored_optax.write()"
"""

import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
from flax import serialization
from stored_cases import START, balls, distance

import acgdjax as ax

ARCHIVE = Path(__file__).parent / "stored" / "optax_format_2.zip"
# Each optimiser, and every entry of its answer. The first has empty arrays in its solver's state.
CASES = {
    "domain": (ax.optax.acgd(domain=ax.Ball(1.0)), 0.5),
    "rows": (ax.optax.acgd(balls), 0.5),
}


def step(optimizer, pair):
    params, state = pair
    updates, state = optimizer.update(params, state, params, value_fn=distance)
    return optax.apply_updates(params, updates), state


def write():
    jax.config.update("jax_enable_x64", True)
    with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (optimizer, _) in CASES.items():
            pair = step(optimizer, (START, optimizer.init(START)))
            batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), pair)
            archive.writestr(f"{name}.pickle", pickle.dumps(pair))
            archive.writestr(f"{name}.batch", pickle.dumps(batch))
            archive.writestr(f"{name}.flattened", pickle.dumps(jax.tree.flatten(pair)))
            archive.writestr(f"{name}.flax", serialization.to_bytes(pair))
