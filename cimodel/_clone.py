"""Let Python, started in a clone, find the two sub-packages that lie beside `cimodel/` there.

In a clone, `import cimodel` finds this folder before any installed copy. An installed copy has
`solvers/` and `reductions/` inside it, and needs nothing from here.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder

_PACKAGE = os.path.dirname(__file__)


class _Beside:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in ("cimodel.solvers", "cimodel.reductions"):
            return None
        return PathFinder.find_spec(name, [os.path.dirname(_PACKAGE)])


if not os.path.isfile(os.path.join(_PACKAGE, "solvers", "__init__.py")):
    sys.meta_path.insert(0, _Beside)
