"""Print the table of `docs/cyclic-code.md` from the tests' own trials: `python -m tests.coding.accuracy`."""

import argparse
from unittest import mock

import numpy as np

from lightning_draco.coding import CyclicCode
from lightning_draco.coding.cyclic import projection
from tests.coding.lies import PAPER_LIES, SIZES, neighbouring_liars, random_liars, trials


def table_row(code: CyclicCode, count: int) -> str:
    clean, attacked = list(trials(code, count, lies={})), list(trials(code, count))
    scattered, adjacent = (
        list(trials(code, count, lies=PAPER_LIES, placements=(place,))) for place in (random_liars, neighbouring_liars)
    )
    cells = [
        f"{code.num_workers}, {code.max_adversaries}",
        f"{max(trial.error for trial in clean):.1e}",
        f"{max(trial.error for trial in attacked + scattered + adjacent):.1e}",
        str(sum(len(trial.suspects - trial.liars) for trial in clean + attacked + scattered + adjacent)),
        *(f"{sum(trial.suspects == trial.liars for trial in runs) / count:.1%}" for runs in (scattered, adjacent)),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="decodes of each of the four kinds, for each size")
    count = parser.parse_args().trials
    print("| P, s | No attack | Worst attack | Honest workers named | All named, at random | All named, side by side |")
    print("| --- | --- | --- | --- | --- | --- |")
    with mock.patch.object(projection, "fresh_generator", return_value=np.random.default_rng(0)):
        for size in (*SIZES, (64, 10), (31, 15)):
            print(table_row(CyclicCode(*size), count), flush=True)


if __name__ == "__main__":
    main()
