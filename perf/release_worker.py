"""One side of `perf.releases`. It answers each line of JSON on its input with one on its output."""

import json
import sys
import time
import warnings
from pathlib import Path


def main() -> None:
    root, answers = Path(sys.argv[1]), sys.stdout
    sys.path.insert(0, str(root))
    sys.stdout = sys.stderr  # so that a stray print is not taken for an answer

    import sr3nb

    from .release_cases import SECTIONS

    if Path(sr3nb.__file__).parents[1] != root:
        raise ImportError(f"sr3nb came from {sr3nb.__file__}, and not from {root}")
    warnings.filterwarnings("once", category=sr3nb.ConvergenceWarning)
    for request in map(json.loads, sys.stdin):
        if request["do"] == "prepare":
            case = SECTIONS[request["section"]][request["name"]](request["scale"])
            answer = case.judge(case.run())
        else:
            # A brief call is repeated, or the time to wake the process would be most of it.
            start, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - start < 0.02:
                case.run()
                calls += 1
            answer = (time.perf_counter() - start) / calls
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
