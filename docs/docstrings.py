"""What the reference would else show wrongly. mkdocs.yml loads this."""

import re

import griffe

MADE_BY_USERS = ("DouglasRachford", "SplineBasis", "Survival", "Tree")
# Their names say what they are, so they are listed even without a docstring.
SELF_EVIDENT = (
    "batch_shape",
    "detach",
    "dropped_parts",
    "dropped_samples",
    "formula",
    "from_state_dict",
    "load",
    "names",
    "predict",
    "predict_counts",
    "selected_names",
    "state_dict",
    "summary",
)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is None:
            if obj.name in SELF_EVIDENT and (obj.is_function or "property" in obj.labels):
                obj.docstring = griffe.Docstring("", parent=obj)
            return
        # In "lower, upper: ...", what follows a plain space would be taken for a type.
        text = re.sub(
            r"(?m)^ +\w+(, \w+)+:", lambda names: names[0].replace(", ", ",\u00a0"), obj.docstring.value
        )
        obj.docstring.value = text.replace("::\n", ":\n")

    def on_class(self, *, cls, **_):
        # Every loss and penalty inherits this one, which only torch calls.
        if cls.name == "Component" and "forward" in cls.members:
            cls.del_member("forward")
        # Nobody constructs a result, and its constructor would list the private fields too.
        is_result = "dataclass" in cls.labels and cls.name not in MADE_BY_USERS
        if is_result and "__init__" in cls.members:
            cls.del_member("__init__")
