"""``python bench NAME ...`` runs the named measurements and rewrites their part of the manual."""

import argparse
import importlib
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
NAMES = sorted(path.stem for path in HERE.glob("[a-z]*.py") if "\ndef main(" in path.read_text())

if __name__ == "__main__":
    sys.path.append(str(HERE.parent / "tests"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=NAMES)
    for name in parser.parse_args().names:
        importlib.import_module(name).main()
