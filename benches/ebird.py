"""One species from a synthetic eBird file of 1 GB: time and peak memory, against pandas reading it in chunks.

Usage: python benches/ebird.py [GIGABYTES] [SPECIES IN THE FILE]
"""

import csv
import json
import random
import resource
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import fresh, timed
from isdm_core.io.ebird import read_ebird

HEADER = (
    "GLOBAL UNIQUE IDENTIFIER|LAST EDITED DATE|TAXONOMIC ORDER|CATEGORY|TAXON CONCEPT ID|COMMON NAME|SCIENTIFIC NAME|"
    "SUBSPECIES COMMON NAME|SUBSPECIES SCIENTIFIC NAME|EXOTIC CODE|OBSERVATION COUNT|BREEDING CODE|BREEDING CATEGORY|"
    "BEHAVIOR CODE|AGE/SEX|COUNTRY|COUNTRY CODE|STATE|STATE CODE|COUNTY|COUNTY CODE|IBA CODE|BCR CODE|USFWS CODE|"
    "ATLAS BLOCK|LOCALITY|LOCALITY ID|LOCALITY TYPE|LATITUDE|LONGITUDE|OBSERVATION DATE|TIME OBSERVATIONS STARTED|"
    "OBSERVER ID|SAMPLING EVENT IDENTIFIER|PROTOCOL TYPE|PROTOCOL CODE|PROJECT CODE|DURATION MINUTES|"
    "EFFORT DISTANCE KM|EFFORT AREA HA|NUMBER OBSERVERS|ALL SPECIES REPORTED|GROUP IDENTIFIER|HAS MEDIA|APPROVED|"
    "REVIEWED|REASON|TRIP COMMENTS|SPECIES COMMENTS|\n"
)
SPECIES = "Warbler 000"


def write(path: Path, size: float, species: int) -> None:
    """Checklists of up to 15 species each, all equally common."""
    rng, event = random.Random(1), 10_000_000
    with path.open("wb") as file:
        file.write(HEADER.replace("|", "\t").encode())
        while file.tell() < size:
            event += 1
            checklist = (
                f"United States|US|Pennsylvania|US-PA|Centre|US-PA-027||28|||State Game Lands, north trail|"
                f"L{rng.randrange(50_000)}|H|{rng.uniform(40, 42):.7f}|{rng.uniform(-80, -75):.7f}|"
                f"2020-06-{rng.randint(1, 30):02}|{rng.randint(5, 19):02}:30:00|obsr{rng.randrange(9000)}|S{event}|"
                f"Traveling|P22|EBIRD|{rng.randint(5, 240)}|{rng.uniform(0, 5):.3f}||1|1||0|1|0||Calm and overcast||\n"
            )
            records = (
                f"URN:CornellLabOfOrnithology:EBIRD:OBS{event}{kind:03}|2021-03-22 18:16:56.776467|{kind}|species|"
                f"avibase-69A6E{kind:03}|Warbler {kind:03}|Setophaga exempli{kind:03}||||{rng.choice('1112235X')}|||||"
                for kind in rng.sample(range(species), min(15, species))
            )
            file.write("".join(record + checklist for record in records).replace("|", "\t").encode())


def in_chunks(path: str) -> pd.DataFrame:
    chunks = pd.read_csv(path, sep="\t", quoting=csv.QUOTE_NONE, chunksize=100_000, low_memory=False)
    return pd.concat(chunk[chunk["COMMON NAME"] == SPECIES] for chunk in chunks)


READERS = {"read_ebird": lambda path: read_ebird(path, species=SPECIES), "pandas in chunks": in_chunks}


def main(gigabytes: float = 1, species: float = 200) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "ebd.txt", gigabytes * 1e9, int(species))
        for name in READERS:
            run = fresh(__file__, name, path, repeats=1)
            print(f"{name:18}{run['rows']:>10,} rows{run['seconds']:8.1f} s{run['megabytes']:8.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        seconds, table = timed(lambda: READERS[sys.argv[2]](sys.argv[3]))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(json.dumps({"rows": len(table), "seconds": seconds, "megabytes": peak}))
    else:
        main(*map(float, sys.argv[1:]))
