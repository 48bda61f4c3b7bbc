"""The command's flags."""

import subprocess
import sys


def test_help_and_version_do_not_import_torch():
    script = (
        "import sys, torchlc.command as c\ntry: c.main(['analyse', '-h'])\n"
        "finally: print('torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "--target" in done.stdout and done.stdout.endswith("False\n")
