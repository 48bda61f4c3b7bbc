"""What all reports share: pictures, names, citations, and the templates."""

import base64
import io
import re
from itertools import takewhile
from pathlib import Path
from typing import Any

from .._support.optional import require
from ..data.taxonomy import short_names
from .findings import by_reason, large_loss, rounded
from .origin import Origin

_WORKS = {
    "Lin": "Lin, Shi, Feng and Li (2014). Variable selection in regression with compositional covariates. "
    "Biometrika.",
    "Combettes": "Combettes and Müller (2019). Regression models for compositional data. arXiv:1903.01050.",
    "Bien": "Bien, Yan, Simpson and Müller (2021). Tree-aggregated predictive modeling of microbiome data. "
    "Scientific Reports.",
    "Meinshausen": "Meinshausen and Bühlmann (2010). Stability selection. Journal of the Royal Statistical "
    "Society B.",
    "Shi": "Shi, Zhang and Li (2016). Regression analysis for microbiome compositional data. Annals of "
    "Applied Statistics.",
}
# Reference databases fill the lower ranks with these, which tell a reader nothing.
_NO_NAME = re.compile(r"uncultured|unidentified|incertae|(\w+[ _])?metagenome|\?", re.IGNORECASE)


def new_figure(width: float, height: float) -> Any:
    """Without pyplot and its windows."""
    return require("matplotlib.figure", "The report").Figure((width, height), layout="constrained")


def as_png(figure: Any) -> str:
    """In a picture, no name can be more than pixels."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(file.getvalue()).decode()


def described(name: str, members: list[str], lineages: dict[str, list[str]]) -> tuple[str, str]:
    """A name with a taxon in it, and the lineage or the members."""
    ranks = zip(*(lineages.get(member, []) for member in members), strict=False)
    shared = [names[0].lstrip("_") or "?" for names in takewhile(lambda names: len(set(names)) == 1, ranks)]
    detail = " › ".join(shared) * (len(shared) > 1)
    if len(members) > 1:
        detail = f"{len(members)} parts: " + ", ".join(short_names(members)[:8]) + " …" * (len(members) > 8)
    if not shared or shared[-1] in name:
        return name, detail
    while len(shared) > 1 and _NO_NAME.match(shared[-1]):
        shared.pop()
    # A species' epithet needs its genus.
    taxon = " ".join(shared[-1 - shared[-1][0].islower() :])
    if name.startswith("clade from"):
        return f"A clade of {len(members)} in {taxon}", detail
    return f"{taxon} ({name})", detail


def _q_value(value: float) -> str:
    if value >= 0.001:
        return f"{value:.2g}"
    return f"{value:.0e}".replace("e-0", "e-") if value > 1e-99 else "< 1e-99"


def _percent(share: float) -> str:
    return f"{100 * share:.{2 + (share >= 0.995)}g}%"


def _dropped(result: Any, facts: dict[str, Any]) -> dict[str, dict[str, list[str]]]:
    parts = facts["dropped_parts"]
    clades = {}
    if result._rare_clades is not None:
        # The filter acted on clades, whose columns' own names may be no more than sequences.
        is_summed = set(result.preparation.source_parts).__contains__
        why = next((why for name, why in parts.items() if is_summed(name)), "")
        parts = {name: why for name, why in parts.items() if not is_summed(name)}
        clades = dict.fromkeys(result._rare_clades, why)
    dropped = {"samples": facts["dropped_samples"], "parts": parts, "clades": clades}
    return {what: by_reason(names) for what, names in dropped.items() if names}


def _exclusions(what: str, by_why: dict[str, list[str]], criteria: dict[str, str]) -> str:
    """A sentence for Methods. `criteria` spell out the reasons that are only a flag's name."""
    counts = {criteria.get(why, why): len(names) for why, names in by_why.items()}
    total = sum(counts.values())
    start = f"Of the {what}, {total:,} {'was' if total == 1 else 'were'} left out"
    if len(counts) == 1:
        return f"{start} for {next(iter(counts))}."
    return f"{start}: " + "; ".join(f"{count:,} for {why}" for why, count in counts.items()) + "."


def filled(template: str, result: Any, facts: dict[str, Any], origin: Origin, **values: Any) -> str:
    """The report of an analysis."""
    by_sample = result._inputs.by_sample
    return page(
        template,
        facts,
        _dropped(result, facts),
        origin.criteria,
        result=result,
        loss_of_samples=large_loss(origin.dropped | result.dropped_samples, facts["n_samples"]),
        n_units=by_sample["groups"].nunique() if "groups" in by_sample else facts["n_samples"],
        has_groups="groups" in by_sample,
        has_cohorts="cohorts" in by_sample,
        **values,
    )


def page(
    template: str,
    facts: dict[str, Any],
    dropped: dict[str, dict[str, list[str]]],
    criteria: dict[str, str],
    **values: Any,
) -> str:
    """`dropped` has the names of the samples, the parts or the clades that were left out, by reason."""
    jinja = require("jinja2", "The report")
    cited: list[str] = []

    def cite(*keys: str) -> str:
        cited.extend(_WORKS[key] for key in keys if _WORKS[key] not in cited)
        return str([cited.index(_WORKS[key]) + 1 for key in keys])

    loader = jinja.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja.Environment(loader=loader, autoescape=True, undefined=jinja.StrictUndefined)
    environment.filters |= {
        "rounded": rounded,
        "q_value": _q_value,
        "percent": _percent,
        "short": short_names,
    }
    exclusions = [_exclusions(what, by_why, criteria) for what, by_why in dropped.items()]
    return environment.get_template(template).render(
        facts=facts, dropped=dropped, exclusions=exclusions, cite=cite, cited=cited, **values
    )
