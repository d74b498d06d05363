"""From what a user said about which rows are near to a metric."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.metrics import METRICS, Metric
from beamjoin.metrics.base import TextMetric
from beamjoin.settings import check_choice

#: For each kind of value: the metric that a threshold means, and the one that a radius means.
_DEFAULT_METRICS = {
    "text": ("jaccard", "levenshtein"),
    "set": ("jaccard", "jaccard"),
    "bits": ("jaccard", "hamming"),
    "vector": ("cosine", "cosine"),
    "sparse": ("cosine", "cosine"),
    "curve": ("frechet", "frechet"),
}
_TEXT_OPTIONS = ("tokens", "ignore_accents", "keep_punctuation")
_BOUND_NAMES = {"similarity": "threshold", "distance": "radius"}


@dataclass(frozen=True)
class MetricSpec:
    """What a user said about which rows are near: a metric, or its name, or only a bound.

    ``dashes`` is put before these names in messages: two of them on the command line.
    """

    metric: Metric | str | None = None
    threshold: float | None = None
    radius: float | None = None
    tokens: str | None = None
    dashes: str = ""
    _: KW_ONLY
    ignore_accents: bool = False
    keep_punctuation: bool = False

    #: What users may set beside the metric, as the functions' keywords and as the commands' flags.
    KEYWORDS: ClassVar[tuple[str, ...]] = ("threshold", "radius", *_TEXT_OPTIONS)

    @staticmethod
    def of(said: Mapping[str, Any], dashes: str = "") -> MetricSpec:
        """From a user's keywords, among which may be others."""
        given = {name: said[name] for name in ("metric", *MetricSpec.KEYWORDS) if said.get(name) is not None}
        return MetricSpec(**given, dashes=dashes)

    def named_metric(self) -> Metric | None:
        """The metric, or None if the data must decide."""
        if isinstance(self.metric, Metric):
            if (self.threshold, self.radius) != (None, None) or self._text_options():
                raise InputError(
                    "give the threshold, radius and tokens to the metric, as in Jaccard(0.8, 'chars:3'), "
                    "and ignore_accents and keep_punctuation too"
                )
            return self.metric
        if self.metric is not None and not isinstance(self.metric, str):
            raise InputError(f"metric must be a name, or a metric such as beamjoin.Cosine(0.9); got {self.metric!r}")
        if (self.threshold is None) == (self.radius is None):
            raise InputError(
                f"say how near is near, with one of {self.dashes}threshold (the least similarity, such as 0.8) "
                f"and {self.dashes}radius (the greatest distance)"
            )
        if self.metric or self.tokens:
            return self._build(self.metric or "jaccard")
        return self.default_metric("text") if self._text_options() else None

    def default_metric(self, kind: Kind) -> Metric:
        return self._build(_DEFAULT_METRICS[kind][self.radius is not None])

    def _text_options(self) -> dict[str, Any]:
        """Those that were given."""
        return {name: value for name in _TEXT_OPTIONS if (value := getattr(self, name)) not in (None, False)}

    def _build(self, name: str) -> Metric:
        check_choice("metric", name, tuple(METRICS))
        metric: Any = METRICS[name]
        given = "distance" if self.threshold is None else "similarity"
        if metric.score_name != given:
            others = ", ".join(other for other, known in METRICS.items() if known.score_name == given)
            raise InputError(
                f"{name} is a {metric.score_name}, so it takes {self.dashes}{_BOUND_NAMES[metric.score_name]}, "
                f"not {self.dashes}{_BOUND_NAMES[given]}; for a {given} set {self.dashes}metric to one of {others}"
            )
        for option in self._text_options():
            if not _takes(metric, option):
                flag = self.dashes + (option.replace("_", "-") if self.dashes else option)
                fault = "compares whole strings" if issubclass(metric, TextMetric) else "does not compare text"
                others = ", ".join(other for other, known in METRICS.items() if _takes(known, option))
                raise InputError(f"{name} {fault}; {flag} is for {others}")
        return metric(self.radius if self.threshold is None else self.threshold, **self._text_options())


def _takes(metric: type[Metric], option: str) -> bool:
    return option in inspect.signature(metric).parameters
