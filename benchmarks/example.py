"""The README's example as a whole process: the very first time, and once its kernels are compiled."""

import tempfile
from pathlib import Path

from measuring import COUPLER, ROOT, cost_of


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        command = [COUPLER, "run", ROOT / "configs/carbon.yaml", "--output", Path(scratch, "output"), "--overwrite"]
        first, *later = (cost_of(command, {"NUMBA_CACHE_DIR": str(Path(scratch, "kernels"))}) for _ in range(4))
    print("| configs/carbon.yaml | Time | Peak memory |\n|---|---|---|")
    for name, cost in (("first run", first), ("compiled, median of 3", sorted(later)[1])):
        print(f"| {name} | {cost.seconds:.1f} s | {cost.megabytes:.0f} MB |")


if __name__ == "__main__":
    main()
