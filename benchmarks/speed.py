"""Every timing, or only the parts that are named. Run it on an idle machine."""

import sys
import warnings

from growth import large_cases, whole_command, with_rows, with_width
from timing import demo, imports, single_calls, two_cores
from versus import against_lifelines, against_lightgbm, against_ranger
from versus_bujar import against_bujar, bujar_examples
from versus_release import against_release, on_a_trial

PARTS = [
    on_a_trial,
    against_release,
    against_bujar,
    bujar_examples,
    against_lightgbm,
    against_ranger,
    against_lifelines,
    single_calls,
    imports,
    demo,
    two_cores,
    with_rows,
    whole_command,
    with_width,
    large_cases,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        try:
            print(f"\n{name}\n{parts[name]().to_string(float_format='{:.4g}'.format)}", flush=True)
        except (ImportError, FileNotFoundError) as error:
            print(f"\n{name} was skipped: {error}")
