"""The same work on any devices and hosts: `program.py FOLDER CORES [PORT HOST]`."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import osejax
from osejax.models import integrator

folder, cores, *cluster = sys.argv[1:]
osejax.configure(cores=int(cores), cache=False)
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)

model = integrator()
population = np.random.default_rng(0).uniform(-1, 1, (101, 30, 1))
found = {
    "devices": jax.device_count(),
    "population": np.asarray(osejax.simulate(model, population)["y"][:, -1]).tolist(),
}
# Five runs are split by run, and one run is split by row. Neither divides evenly.
for label, runs in (("runs", 5), ("rows", 1)):
    result = osejax.falsify(
        model, ["SI3", "SI7"], "ose", runs=runs, budget=250, batch_size=70, out=f"{folder}/{label}"
    )
    found[label] = [
        [[v.first_simulation or 0, v.robustness, run.library.inputs.sum()] for v in run]
        for run in result.runs
    ]
Path(folder, "taken").touch()
try:  # only the first host makes the folder, and the others must not wait for it
    osejax.falsify(model, "SI3", "ose", budget=10, out=f"{folder}/taken/run")
except osejax.InputError as error:
    found["refusal"] = str(error)
Path(folder, f"host{jax.process_index()}.json").write_text(json.dumps(found))
