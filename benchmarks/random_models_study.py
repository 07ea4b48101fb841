"""The rewriter against many small random models, and how soon they show a fault that is put back.

python random_models_study.py [models] [chains]
"""

import logging
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import header, row

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_models.faults import FAULTS, check_seed, first_seed_that_shows
from random_models.generator import recipe

DRAWS = 1000


def outcome(seed: int, draws: int) -> str:
    try:
        routes = set(check_seed(seed, draws).values())
    except Exception:
        print(f"Seed {seed} failed: {recipe(seed)}\n{traceback.format_exc(-3)}", flush=True)
        return "failed"
    return "declined" if routes == {"mcmc"} else "mixed" if "mcmc" in routes else "conjugate"


def models_needed(name: str, models: int) -> str:
    seed = first_seed_that_shows(FAULTS[name], range(models))
    return "not found" if seed is None else str(seed + 1)


if __name__ == "__main__":
    logging.disable()  # PyTensor reports the rewrites of its own that fail
    models = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    chains = int(sys.argv[2]) if len(sys.argv) > 2 else 40
    with ProcessPoolExecutor(2) as pool:
        found = Counter(pool.map(outcome, range(models), [DRAWS * (seed < chains) for seed in range(models)]))
        header("Models", "With chains", "Wholly conjugate", "Mixed", "Wholly declined", "Failed")
        row(models, chains, *(found[kind] for kind in ("conjugate", "mixed", "declined", "failed")))
        if "--no-faults" not in sys.argv:
            header("Fault put back", "Models until it shows")
            for name, needed in zip(
                FAULTS, pool.map(models_needed, FAULTS, [models] * len(FAULTS)), strict=True
            ):
                row(name, needed)
    sys.exit(bool(found["failed"]))
