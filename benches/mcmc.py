"""Effective draws a second: against NumPyro on the atlas case, and on the shared model of Pacifici et al. (2019).

NumPyro runs under the Python named in NUMPYRO_PYTHON, by default this one.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import PEERS, atlas_model, timed, write_case
from pacifici import model_2019


def main() -> None:
    seconds, fit = timed(lambda: model_2019("shared", own_priors=True).fit("mcmc", chains=2, seed=1))
    print(
        f"20 by 20 shared model: at least {fit.params['ess'].min():.0f} effective draws in {seconds:.1f} s", flush=True
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_case(Path(scratch), "atlas")
        seconds, fit = timed(lambda: atlas_model(folder).fit("mcmc", chains=2, seed=1))
        ours = fit.params["ess"].min() / seconds
        print(
            f"atlas: {ours:.1f} effective draws a second of {fit.params['ess'].idxmin()}, in {seconds:.0f} s",
            flush=True,
        )
        command = [os.environ.get("NUMPYRO_PYTHON", sys.executable), PEERS / "nuts_atlas.py", folder, "5000"]
        peer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    theirs = min(peer["ess"].values()) / peer["seconds"]
    print(f"NumPyro: {theirs:.2f} a second, so {ours / theirs:.0f} times fewer")


if __name__ == "__main__":
    main()
