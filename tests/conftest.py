import hashlib
import os
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent

# numba notices a change to a kernel's own file only, not to the kernels that it calls.
_kernels = b"".join(path.read_bytes() for path in sorted(ROOT.glob("exchange/sphere/*.py")))
_cache = Path(tempfile.gettempdir()) / f"xgrid-coupler-kernels-{hashlib.sha256(_kernels).hexdigest()[:12]}"
os.environ["NUMBA_CACHE_DIR"] = str(_cache)
