"""What a step's row says beyond its numbers, in the words that the terminal and the report share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from hypercircle.model.inertia import INERTIAL
from hypercircle.model.quantities import has_no_value
from hypercircle.results.rounding import digits_to_resolve, format_bound, format_interval, format_share, format_value
from hypercircle.runtime.errors import about_load_case, position

Entries = Mapping[str, Any]

NO_VALUE = "A point or a peak has no value to give. The other tolerances are met."
OUT_OF_REACH = "No finer mesh will meet the tolerances that are left. The warnings say why."
OUT_OF_MEMORY = "The memory limit came before the tolerances. To go on, add --resume with more memory or nodes."
ESTIMATES = "Estimates at points and peaks, which no proof covers"
HEATS_RUBBER = (
    "A heated material is nearly incompressible, where the proof weakens: the temperature's part of the bound and of "
    "each interval grows like 1 / sqrt(1 - 2 poisson). They still hold, but need a finer mesh."
)
# The keys of a quantity that call for a caution.
CAUTIONS = ("singular", "depends_on_direction", "unsettled", "more_maxima", "spared")
LARGEST_MARGIN = 100.0  # beyond that the stress may be all error, as where a load case leaves it at zero
ONE_SIDED = {"max_principal": " in tension", "min_principal": " in compression"}  # what their peaks' margins are of
LEAST_SHOWN = 0.005  # of a half-width: a smaller estimated part reads as none


def known(number: float | None, otherwise: float = math.inf) -> float:
    """A saved summary has None for a number that was not finite."""
    return otherwise if number is None else number


def ends_of(entry: Entries) -> tuple[float, float]:
    return known(entry["lower"], -math.inf), known(entry["upper"])


def interval_of(entry: Entries) -> str:
    """Or the words that stand in its place."""
    if entry.get("singular"):
        return "singular"
    if entry.get("depends_on_direction"):
        return "no single value"
    return "not settled" if entry.get("unsettled") else format_interval(*ends_of(entry))


def has_interval(entry: Entries) -> bool:
    """Whether it has one that means something."""
    return not (has_no_value(entry) or entry.get("unsettled"))


def value_of(entry: Entries) -> str:
    """The best one. It is empty if there is none, or none on record."""
    return "" if entry.get("value") is None else format_value(entry["value"], *ends_of(entry))


def is_estimate(entry: Entries) -> bool:
    """Whether it is a point or a peak without a proved interval. Earlier summaries do not say, so all theirs are."""
    return "at" in entry and entry.get("guaranteed") is not True


def by_proof(step: Entries) -> tuple[dict[str, Entries], dict[str, Entries]]:
    """The quantities that share the step's guarantee, and the estimates."""
    entries = step.get("quantities", {})
    estimates = {name: entry for name, entry in entries.items() if is_estimate(entry)}
    return {name: entry for name, entry in entries.items() if name not in estimates}, estimates


def place_of(entry: Entries) -> str:
    """Of a point or a peak, and otherwise empty."""
    if "at" not in entry:
        return ""
    radius = entry.get("radius", 0.0)
    size = max(*map(abs, entry["at"]), radius)
    coordinates = (0.0 if abs(coordinate) < 1e-12 * size else coordinate for coordinate in entry["at"])
    return position(coordinates, digits_to_resolve(size, radius, least=6))


def finding_of(entry: Entries) -> str:
    """What follows a quantity's name."""
    place, value = place_of(entry), value_of(entry)
    verb = "in" if has_interval(entry) else "is" if entry.get("singular") else "has"
    text = f"{verb} {interval_of(entry)}" + f" at {place}" * bool(place)
    if "exponent" in entry:
        return f"{text}, with the exponent {entry['exponent']:.4g}"
    return text + f", best value {value}" * bool(value)


def labelled_finding_of(entry: Entries) -> str:
    """The same where no heading says what is an estimate."""
    return finding_of(entry) + " (an estimate)" * (is_estimate(entry) and has_interval(entry)) + under_case(entry)


def under_case(governing: Entries) -> str:
    """The end of a sentence about a governing step or one of its quantities. It is empty without load cases."""
    return f', under "{governing["case"]}"' if governing.get("case") is not None else ""


def margin_of(entry: Entries) -> str:
    """The allowable stress over the interval's unsafe end, less one, rounded down. It is empty without an allowable."""
    if "allowable" not in entry:
        return ""
    if entry["margin"] is None:
        return "unknown"
    margin = f"{math.floor(1000 * entry['margin']) / 10:+.1f}%" if entry["margin"] < LARGEST_MARGIN else "ample"
    return margin + (ONE_SIDED.get(entry.get("component", ""), "") if entry.get("peak") else "")


def is_over_allowable(entry: Entries) -> bool:
    """Whether it may be, for all that its interval says."""
    return "allowable" in entry and not known(entry["margin"], -1.0) >= 0


def factors_in_words(factors: Mapping[str, float]) -> str:
    """
    >>> factors_in_words({"lift": 1.5, "wind": -0.9})
    '1.5 lift - 0.9 wind'
    """
    terms = (f"{'-' if factor < 0 else '+'} {abs(factor):g} {name}" for name, factor in factors.items())
    return " ".join(terms).removeprefix("+ ")


def points_of(step: Entries) -> dict[str, Entries]:
    """Its points and peaks."""
    return {name: entry for name, entry in step.get("quantities", {}).items() if "at" in entry}


def estimated_part(entry: Entries) -> str:
    """The share of the half-width that is not proved. It is empty if there is none to speak of, or none on record."""
    lower, upper = ends_of(entry)
    return _shown(2 * (entry.get("estimated") or 0.0) / (upper - lower) if upper > lower else 0.0)


def error_in_words(step: Entries) -> str:
    """Of a governing step. With load cases, its two figures may be of different ones."""
    bound, share = format_bound(known(step["bound"])), format_share(step["relative_bound"])
    size = f"{bound}, or {share} of the solution's norm"
    if "load_cases" in step:
        size = f"{bound} in each case, and {share} of its norm"
    return f"{'at most' if step['guaranteed'] is True else 'about'} {size}{estimated_of_bound(step)}"


def estimated_of_bound(step: Entries) -> str:
    """The same for a guaranteed step's bound, as the end of a sentence."""
    share = _shown((step.get("estimated") or 0.0) / step["bound"]) if step["guaranteed"] and step["bound"] else ""
    return f"; {share} of that is estimated" * bool(share)


def _shown(share: float) -> str:
    return f"{min(float(format_bound(100 * share, 2)), 100):g}%" if share > LEAST_SHOWN else ""


def size_key(steps: Sequence[Entries]) -> str:
    """What counts the unknowns. The first release stored Crouzeix-Raviart's alone."""
    return "unknowns" if all("unknowns" in step for step in steps) else "dofs"


def title_of(step: Entries) -> str:
    if step["guaranteed"] is not True:
        return "Estimated, and NOT guaranteed"
    limits = []
    if step.get("faceted"):
        limits.append("the flat facets")
    if has_inertia(step):
        limits.append("a flow without inertia")
    return f"Guaranteed for {' and '.join(limits)}" if limits else "Guaranteed"


def has_inertia(step: Entries) -> bool:
    """Whether the real flow may differ from that of Stokes' equations."""
    return known(step.get("reynolds"), 0.0) > INERTIAL


def reynolds_of(step: Entries) -> str:
    """It is empty if there is none on record."""
    if step.get("reynolds") is None:
        return ""
    to_two_digits = float(f"{step['reynolds']:.2g}")
    return f"about {to_two_digits:,.12g}, by the mean speed and the hydraulic diameter"


def early_end_of(step: Entries) -> str:
    """Why a run stopped at this step short of its tolerances. It is empty if it reached a limit of size or steps."""
    if step.get("out_of_memory"):
        return OUT_OF_MEMORY
    if step.get("others_met"):
        return NO_VALUE
    return OUT_OF_REACH if step.get("out_of_reach") else ""


def cautions(step: Entries) -> list[str]:
    """What the reader must act on."""
    texts = [step["faceted"]] if step.get("faceted") else []
    texts += [HEATS_RUBBER] * bool(step.get("heats_rubber"))
    for name, entry in step.get("quantities", {}).items():
        # A caution that the governing case lacks is given for the first case that has it.
        others = [{**own["quantities"][name], "case": case} for case, own in step.get("load_cases", {}).items()]
        by_kind: dict[tuple[bool, ...], Entries] = {}
        for each in (entry, *others):
            by_kind.setdefault(tuple(key in each for key in CAUTIONS), each)
        texts += [
            about_load_case(each.get("case"), f'"{name}" {text}')
            for each in by_kind.values()
            if (text := _caution(each))
        ]
        if text := _caution_of_margin(entry):
            texts.append(f'"{name}" {text}')
    return texts


def _caution_of_margin(entry: Entries) -> str:
    if entry.get("lacks_allowable"):
        return "has no margin, since it is also sought in a material without an `allowable`. Give it a `region`."
    if known(entry.get("margin"), 0.0) < 0:
        return f"may exceed the allowable stress{under_case(entry)}: its margin is {margin_of(entry)}."
    return ""


def small_print(step: Entries) -> list[str]:
    """What is not proved of a guaranteed step's own intervals."""
    has_estimates = estimated_of_bound(step) or any(map(estimated_part, by_proof(step)[0].values()))
    if step["guaranteed"] is True and has_estimates:
        return [
            "The estimated part allows for the true shape, for curved cells, "
            "and for the quadrature of the data and of a fit's weight."
        ]
    return []


def small_print_of_estimates(step: Entries) -> list[str]:
    entries = [entry for entry in by_proof(step)[1].values() if has_interval(entry)]
    texts = []
    if any(entry.get("peak") for entry in entries):
        texts.append("The search for a peak is not proved: it may be higher at a place that the search missed.")
    if entries and step["guaranteed"] is True:
        texts.append("For a proved interval, ask for a point with a `radius`.")
    return texts


def _caution(entry: Entries) -> str:
    if entry.get("singular"):
        elsewhere = " To look elsewhere, give the peak an `on`, a `where` or a `region`." * bool(entry.get("peak"))
        is_whole = entry.get("component") in ("von_mises", "tresca") or "value" not in entry
        partly = " This part of it may stay finite, but no mesh can tell its value." * (not is_whole)
        return (
            f"is singular at {place_of(entry)}: the stress grows without bound{_growth(entry)}, as at a sharp notch, "
            f"the edge of a clamp or a jump of a shear load.{partly} Round the corner with a fillet, give the quantity "
            f'a `radius` to average over, or ask for a "mean_stress".{elsewhere}'
        )
    if entry.get("depends_on_direction"):
        return (
            f"is bounded at {place_of(entry)}, but depends on the direction from which that point is approached, as "
            "where a load or a value jumps, or on a crack. Move the point, give it a `radius`, or ask for a peak."
        )
    if entry.get("unsettled"):
        place = place_of({**entry, "at": entry["unsettled"][0]})
        return (
            f"has not settled: the mesh near {place} is too coarse to say how far its best "
            "value is off, or whether it has a value at all."
        )
    if entry.get("more_maxima"):
        return "has more high places than were compared, so its fit may be higher at another. Narrow its search."
    if "spared" in entry:
        return (
            f"meets a corner with the exponent {entry['spared']:.4g}. These loads seem to spare it, but the least "
            "change of them may make the stress singular."
        )
    return ""


def _growth(entry: Entries) -> str:
    if "exponent" not in entry:
        return ""
    law = "log r" if entry["exponent"] == 1 else f"r^{entry['exponent'] - 1:.4g}"
    return f", like {law} at the distance r"
