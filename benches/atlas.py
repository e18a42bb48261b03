"""The default fit of a CAR field: against TMB, with large blocks, and unless `quick` at a million cells."""

import sys
import tempfile
from pathlib import Path

from harness import atlas_model, fresh, measure, tmb, write_case


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def case(side: int, block: int, *options: object) -> Path:
            return write_case(Path(tempfile.mkdtemp(dir=scratch)), "atlas", "--side", side, "--block", block, *options)

        for side in (140, 224):
            folder = case(side, 1)
            peer, ours = tmb("atlas", folder, "census"), fresh(__file__, folder, repeats=3)
            print(
                f"{side**2:,} cells: {ours['seconds']:.2f} s and {ours['megabytes']:.0f} MB, "
                f"{peer['seconds'] / ours['seconds']:.1f} times faster than TMB's {peer['seconds']:.1f} s",
                flush=True,
            )
        blocks = fresh(__file__, case(224, 56), repeats=3)
        print(
            f"Blocks of 56 by 56: {blocks['seconds'] / ours['seconds']:.2f} times the time, {blocks['megabytes']:.0f} "
            "MB"
        )
        if "quick" in sys.argv:
            return
        # UTM is true enough 500 km from its central meridian, but a region that reaches 1,000 km is reprojected.
        for place, options in {"centred": ("--west", 0), "reprojected": ()}.items():
            large = fresh(__file__, case(1000, 1, *options), repeats=1)
            print(
                f"A million cells, {place}: {large['seconds']:.0f} s and {large['megabytes']:.0f} MB, converged: "
                f"{large['converged']}",
                flush=True,
            )


if __name__ == "__main__":
    measure(lambda: atlas_model(Path(sys.argv[2]), census=True).fit()) if sys.argv[1:2] == ["child"] else main()
