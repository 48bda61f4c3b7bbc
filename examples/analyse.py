"""From a feature table and a metadata sheet to a report, by calling the command from Python.

python examples/analyse.py TABLE METADATA --target COLUMN [any other flag of `torchlc analyse`]
"""

import sys

from torchlc.command import main

if __name__ == "__main__":
    sys.exit(main(["analyse", *sys.argv[1:]]))
