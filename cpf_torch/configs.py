"""Makes a clone's top-level configs/ importable as `cpf_torch.configs`.

A wheel holds that folder inside the package, where Python prefers it to this file.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_start = Path(__file__).resolve().parents[1] / "configs" / "__init__.py"
_spec = spec_from_file_location(__name__, _start)
if _spec is None or not _start.exists():
    raise ModuleNotFoundError(f"The Hydra configs are not in {_start.parent}. Install cpf_torch again.")
sys.modules[__name__] = module_from_spec(_spec)
