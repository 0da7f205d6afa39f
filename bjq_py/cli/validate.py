"""``bjq validate``."""

import argparse

from bjq_py.validation.cases import CASES, Case
from bjq_py.validation.run import compare, manifest, record


def run(options: argparse.Namespace) -> int:
    """Compare with R, or record it."""
    return _record(options.only) if options.record else _compare(options.live, options.only)


def _compare(live: bool, only: str) -> int:
    """Print each comparison with R. The exit status is 1 if any disagrees."""
    cases = _named(only)
    width = max(len(case.name) for case in cases)
    print(f"{'case':{width}}  R was     difference  tolerance")
    outcomes = []
    for case in cases:
        outcomes.append(outcome := compare(case, live))
        figures = f"{outcome.difference:10.1e}  {case.tolerance:9.0e}"
        if outcome.source == "no data":
            figures = "skipped: set BJQ_DATA to a folder with " + f"{case.data}.rda"
        verdict = "  MISMATCH" if outcome.failed else ""
        print(f"{case.name:{width}}  {outcome.source:8}  {figures}{verdict}", flush=True)

    sources = [outcome.source for outcome in outcomes]
    failed = sum(outcome.failed for outcome in outcomes)
    skipped = sources.count("no data")
    print(f"\n{len(outcomes) - failed - skipped} agree, {failed} differ, {skipped} skipped.")
    if "recorded" in sources:
        versions = manifest()["versions"]
        listed = ", ".join(f"{name} {version}" for name, version in versions.items())
        print(f"Recorded with {listed.replace('base', 'R')}.")
        print("A case is live with --live, where R has its package.")
    return int(failed > 0)


def _record(only: str) -> int:
    """Record R's results again."""
    for case in record(_named(only)):
        print(f"recorded {case.name}", flush=True)
    return 0


def _named(text: str) -> list[Case]:
    if cases := [case for case in CASES if text in case.name]:
        return cases
    raise ValueError(f"No case has {text!r} in its name.")
