"""How often the default fit converges on the atlas case with blocks, and how often its intervals cover the truth."""

import argparse
import json
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import PEERS, atlas_model

sys.path.append(str(PEERS))
from cases import atlas


def replicate(seed: int) -> dict[str, bool]:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        truth = atlas(Path(scratch), np.random.default_rng(seed), argparse.Namespace(side=70, block=7))
        fit = atlas_model(Path(scratch)).fit(threads=1)
        table = pd.concat([fit.params, fit.abundance()])
    names = {"forest": "intensity.forest", "total": "region", "sigma": "field.sigma", "rho": "field.rho"}
    covers = {key: table["lower"][name] < truth[key] < table["upper"][name] for key, name in names.items()}
    return {"converged": fit.converged} | covers


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        print(json.dumps(pd.DataFrame(pool.map(replicate, range(1, 201))).mean().to_dict()))
