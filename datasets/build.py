"""Write the bundled data: ``python datasets/build.py [folder]``, by default into the package."""

import json
import sys
from pathlib import Path
from types import ModuleType

import numpy as np

import flu_shot
import swog

HERE = Path(__file__).parent
POPULATION = 1_000_000


def true_effects(generator: ModuleType, decimals: int) -> dict[str, float]:
    """Each stratum's expected effect, averaged over a large draw of patients."""
    _, scores, means = generator.population(POPULATION, np.random.RandomState(0))
    return {
        stratum: round(float(np.average(treated - control, weights=scores[stratum])), decimals)
        for stratum, (treated, control) in means.items()
    }


def build(folder: Path) -> None:
    for generator, decimals in ((flu_shot, 4), (swog, 1)):
        name = generator.__name__
        # RandomState, unlike Generator, promises the same stream in every NumPy release.
        rows = generator.trial(np.random.RandomState(2017))
        rows.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
        effects = true_effects(generator, decimals)
        listed = ", ".join(f"{stratum} {effect:g}" for stratum, effect in effects.items())
        codebook = (HERE / f"{name}.txt").read_text(encoding="utf-8").format(effects=listed)
        facts = {"codebook": codebook.splitlines(), "true_effects": effects}
        (folder / f"{name}.json").write_bytes(json.dumps(facts, indent=1).encode() + b"\n")


if __name__ == "__main__":
    build(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE.parent / "pstrat" / "datasets")
