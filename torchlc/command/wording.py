"""The library's messages in the terms of the command."""

import re

_AS_FLAGS = (
    "samples|label|sheet|encoding|decimal|rank|positive|r_names|drop_unmatched|empty|id_column|parts"
    "|strip_suffix|groups|ridge|drop_missing|loss|min_prevalence|cohorts|fill_absent|taxonomy|logged"
    "|reference|totals|control|time|min_depth|rescale"
)
_PHRASES = {
    "or give io.read_table logged=": "or logged=",
    "covariates=torchlc.log_depth(counts)": "--adjust-depth",
    "Read it with id_column=": "Pass --metadata-id-column ",
    "pass rank and taxonomy to torchlc.prepare": "pass --taxonomy too",
    "Pass torchlc.Survival(time, event)": "Name their column with --event",
    "as analyse does with": "with",
    "pass event == 2": "subtract 1 in the file",
    "Read metadata with read_metadata.": "",
}


def with_flags(message: object) -> str:
    """The library's messages name its arguments; here they are flags."""

    def flag(found: re.Match[str]) -> str:
        return f"--{found[1].replace('_', '-')} {(found[2] or '').replace('True', '')}".strip()

    text = str(message)
    for in_python, in_shell in _PHRASES.items():
        text = text.replace(in_python, in_shell)
    text = re.sub(r"\b(covariates|categorical|numeric)=\[(.*?['\"])\]", r"--\1 \2", text)
    return re.sub(rf"""\b({_AS_FLAGS})=(True|'[^']*'|"[^"]*"|[\d.]*\d)?""", flag, text)
