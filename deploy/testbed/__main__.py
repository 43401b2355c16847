"""What `tutti testbed` runs, as: python3 -I DIRECTORY PROGRAM-DIRECTORY COMMAND..."""

import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
sys.exit(importlib.import_module("testbed.commands").main(Path(sys.argv[1]), sys.argv[2:]))
