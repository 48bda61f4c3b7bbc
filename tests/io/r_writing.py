"""rdata's writers, which cannot take the text columns of pandas 3."""

import pandas as pd
import rdata


def _plain(value):
    if isinstance(value, dict):
        return {name: _plain(member) for name, member in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    frame = value.astype({name: object for name in value if str(value[name].dtype) == "str"})
    return frame.set_axis(frame.index.astype(object)) if str(frame.index.dtype) == "str" else frame


def write_rds(file, value, **options):
    rdata.write_rds(file, _plain(value), **options)


def write_rda(file, values):
    rdata.write_rda(file, _plain(values))
