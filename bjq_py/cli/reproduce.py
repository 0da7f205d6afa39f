"""``bjq reproduce``."""

import argparse
from pathlib import Path

from bjq_py.studies.catalogue import STUDIES, reproduce
from bjq_py.studies.files import FILES, study_folder


def run(options: argparse.Namespace) -> int:
    """Print a study, or every study of a paper, or with no name the list of studies."""
    if options.name is None:
        for name, study in STUDIES.items():
            count = f" ({study.replicates} replicates)" if study.replicates else ""
            print(f"{name:24}{study.title}{count}")
        print("\nThe part before the hyphen runs all of that paper's studies.")
        return 0
    of_paper = [name for name in STUDIES if name.startswith(f"{options.name}-")]
    names = of_paper or [options.name]
    folder = Path(options.out or "reproduced")
    saved = [name for name in names if name in FILES and (options.out or _has_figure(name))]
    for name in saved:
        study_folder(folder, name).check()
    for name in names:
        takes_replicates = not of_paper or STUDIES[name].replicates
        result = reproduce(
            name,
            quick=options.quick,
            replicates=options.replicates if takes_replicates else None,
            random_state=options.seed,
            n_jobs=options.jobs,
        )
        print(result, end="\n\n", flush=True)
        if name in saved:
            for path in result.save(folder):
                print(f"Wrote {path}")
    return 0


def _has_figure(study: str) -> bool:
    return any(name.endswith(".png") for name in FILES[study])
