"""What a caller that read files knows beyond the analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Origin:
    """It goes into the report and into result.json.

    Attributes:
        dropped: The samples that the caller had to leave out, each with its reason.
        excluded: Those that it was asked to leave out. `criteria` put each such reason into words.
        lineages: The parts', by name.
        roles: What only the caller knows of the outcome's columns; see `output.roles_of`.
        reword: Turns a warning into the caller's own terms.
    """

    command: str | None = None
    notes: list[str] = field(default_factory=list)
    dropped: dict[str, str] = field(default_factory=dict)
    excluded: dict[str, str] = field(default_factory=dict)
    criteria: dict[str, str] = field(default_factory=dict)
    dropped_parts: dict[str, str] = field(default_factory=dict)
    lineages: dict[str, list[str]] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    roles: dict[str, Any] = field(default_factory=dict)
    reword: Callable[[str], str] = str
