"""The result of `analyze` as people read it."""

from jaxteg.analysis.structure import Analysis
from jaxteg.model.designs import describe
from jaxteg.model.errors import listing
from jaxteg.report.layout import Block, Shown

_LISTED = 12


def _some(title: str, lines: list[str], complete: bool = True) -> list[Block]:
    more = ["  … and more; --json lists more"] * (len(lines) > _LISTED) or ["  … and more"] * (not complete)
    return ["\n".join([f"{title}:", *(f"  {line}" for line in lines[:_LISTED]), *more])] if lines else []


def _weighted(weights: dict[str, int]) -> str:
    terms = [name if weight == 1 else f"{weight} {name}" for name, weight in weights.items()]
    return " + ".join(terms[:20] + ["…"] * (len(terms) > 20))


class AnalysisResult(Shown, Analysis):
    """The attributes are the keys of `to_dict()`."""

    def blocks(self) -> list[Block]:
        model, parts = self.model, len(self.components)
        lines = [
            f"Class: {self.net_class}, {len(model.transitions):,} transitions and {len(model.places):,} places, "
            + ("strongly connected." if parts == 1 else f"in {parts:,} strongly connected components."),
            f"Engine: {self.engine}" + (f", because {self.engine_reason}." if self.engine_reason else "."),
            {
                True: "Live: yes.",
                False: f"Live: no; {self.deadlock}.",
                None: "Live: not known from the structure alone.",
            }[self.live],
        ]
        if self.growing_places:
            lines.append(f"These places grow without limit: {listing(self.growing_places)}.")
        circuits = [
            " -> ".join([*names[:20], *["…"] * (len(names) > 20), names[0]])
            + (f"  (through {listing(places)})" if places else "  (its own server)")
            for names, places in zip(self.critical_circuits, self.critical_places, strict=True)
        ]
        invariants = [f"{_weighted(one['weights'])} = {one['tokens']}" for one in self.place_invariants]
        return [
            model.name + (f", at {describe(self.design)}" if self.design else ""),
            "\n".join(lines),
            *self._cycle_time(),
            *_some("Critical circuits", circuits, self.critical_circuits_complete),
            *_some("Place invariants", invariants, self.invariants_complete),
            *_some("Firings that restore the marking", [_weighted(one) for one in self.transition_invariants]),
            *_some("Components", [listing(names) for names in self.components] if parts > 1 else []),
        ]

    def _cycle_time(self) -> list[Block]:
        low, high = self.bounds["low"], self.bounds["high"]
        if low is None:
            return []
        span = f"at least {low:.6g}" if high is None else f"from {low:.6g} to {high:.6g}"
        lines = [f"Cycle time with every delay at its mean: {low:.6g}.", f"True cycle time: {span}."]
        if self.limit:
            reach = (
                "Enough tokens reach that"
                if self.limit["reachable"]
                else "More tokens come close to that, but never reach it"
            )
            lines.append(
                f"No marking beats {self.limit['cycle_time']:.6g}, the pace of "
                f"{listing(self.limit['transitions'])}. {reach}."
            )
        return ["\n".join(lines)]
