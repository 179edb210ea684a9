"""The `cimodel` command.

Command NAME is the object `command` in the module `_NAME`, imported when it is called.
"""

from cimodel.cli._main import main

__all__ = ["main"]
