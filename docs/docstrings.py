"""Two habits of the docstrings that the reference would else show wrongly. mkdocs.yml loads this."""

import re

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is None:
            return
        # In "lower, upper: ...", what follows a plain space would be taken for a type.
        text = re.sub(
            r"(?m)^ +\w+(, \w+)+:", lambda names: names[0].replace(", ", ",\u00a0"), obj.docstring.value
        )
        obj.docstring.value = text.replace("::\n", ":\n")
