"""Every learner and evaluate on designs drawn at random. Prints the figures of docs/results.md.

Usage: sweep.py [DESIGNS] [FIRST SEED]
"""

import sys
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.designs import Design
from helpers.sweep import results


def one(seed: int) -> pd.DataFrame:
    design = Design.drawn(seed)
    return results(design).assign(seed=seed, effect=design.effect)


def strain(design: Design) -> str:
    """The feature, if any, of which a warning is due."""
    if design.visits and design.at_a_time and not design.competing:
        return "events tied at the horizon"
    return "drop-out by covariate" if design.dropout == "by covariate" else "nothing"


def show(found: pd.DataFrame) -> None:
    by_design = found.groupby("seed")
    columns = ["seed", "source", "result", "estimate", "truth", "std_error", "warnings"]
    print(f"{len(found)} results in {by_design.ngroups} designs")
    for title, rows in [
        ("with no warning", found["warnings"] == ""),
        ("with one", found["warnings"] != ""),
    ]:
        off = found.loc[found["is_off"] & rows, columns]
        print(f"\nOff by more than 3% and four standard errors, {title}: {len(off)}")
        for seed, own in off.groupby("seed"):
            print(Design.drawn(seed), own.round(3).to_string(index=False), sep="\n")
    kinds = by_design["warnings"].agg(lambda each: "|".join(set(" ".join(each).split())))
    print(f"\nThe share of designs with each warning:\n{kinds.str.get_dummies().mean().round(3)}")
    warned = (kinds != "").groupby(lambda seed: strain(Design.drawn(seed))).agg(["sum", "size"])
    print(f"\nDesigns with any warning, by what strains the methods:\n{warned}")
    claims = by_design.first().groupby("effect")["claims_gain"].agg(["sum", "size"])
    print(f"\nClaims of a gain, by the true effect:\n{claims}")
    values = found[found["source"] == "evaluate"]
    z = (values["estimate"] - values["truth"]) / values["std_error"]
    print(f"\nevaluate's values within 1.96 standard errors: {(abs(z) < 1.96).mean():.3f}")


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *[200, 0][len(sys.argv) - 1 :]]
    show(pd.concat(Parallel(-1)(delayed(one)(seed) for seed in range(first, first + count))))
