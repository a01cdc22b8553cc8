import shutil
import subprocess
import sys
from pathlib import Path

import exchange

HEIGHT_OF_A_PLANAR_NODE = """
import numpy as np
from exchange.sphere.places import place
points = np.empty((1, 3))
place(np.zeros(1), np.zeros(1), np.zeros(1, int), True, 1.0, points)
print(points[0, 2])
"""


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    copy = shutil.copytree(Path(exchange.__file__).parent, tmp_path / "exchange", ignore=lambda *_: ["__pycache__"])
    for height in (7.0, 8.0):
        with (copy / "sphere/polygon.py").open("a") as source:
            source.write(f"PLANE = {height}\n")
        printed = subprocess.check_output([sys.executable, "-c", HEIGHT_OF_A_PLANAR_NODE], cwd=tmp_path)
        assert float(printed) == height
