"""Which kind of point a metric makes of a column. Every guess about what values are is made here."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from beamjoin.core.points import Kind
from beamjoin.errors import InputError
from beamjoin.values import bits, sparse
from beamjoin.values.arrow import Values
from beamjoin.values.forms import Form, form_of, form_of_text, texts_of, written_form
from beamjoin.values.numbers import CUT_SHORT
from beamjoin.values.traits import Traits

__all__ = ["Form", "Kinds", "Reading", "fits", "guess_kind", "reading_of"]

#: What a metric can compare, or None if there is no metric yet.
Kinds = tuple[Kind, ...] | None

# The kinds that each form can be read as, the likeliest first.
_READINGS: dict[Form, tuple[Kind, ...]] = {
    "nothing": ("text", "set", "vector", "bits", "curve", "sparse"),
    "text": ("text", "bits", "vector", "curve", "set", "sparse"),
    "numbers": ("vector", "text", "bits"),
    "binary values": ("bits", "text"),
    "empty lists": ("set", "curve", "vector", "bits", "text"),
    "lists of floats": ("vector", "curve", "bits", "sparse"),
    "lists cut short": ("vector", "curve"),
    "lists of integers": ("set", "vector", "curve", "bits", "sparse"),
    "lists of strings": ("set", "vector", "curve", "text"),
    "lists of booleans": ("bits", "vector"),
    "lists of lists": ("curve",),
    "sparse vectors": ("sparse", "vector", "set", "bits"),
    "nested values": ("text",),
    "a matrix of bytes or booleans": ("vector", "bits", "curve", "set", "sparse"),
    "a matrix of integers": ("vector", "set", "curve", "bits", "sparse"),
    "an array of three or more axes": ("curve", "vector"),
    "values of another type": (),
}
_WHOLE_NUMBERS = ("lists of integers", "a matrix of integers", "a matrix of bytes or booleans")
_NOUNS = {"text": "text", "set": "sets", "vector": "vectors", "bits": "bits", "curve": "curves"}
_HEX = re.compile(r"(?:0[xX]|\\x)?[0-9a-fA-F]+")
#: In hex. A longer string is no checksum.
_LONGEST_DIGEST = 128

CURVE_BY = "if each row is one point of a curve, name the column that tells the curves apart with --curve-by"
_AS_VECTORS = "--metric cosine, l2 or l1 for vectors"


class Reading(NamedTuple):
    """A kind, and a warning if the values could well be of another."""

    kind: Kind
    warning: str | None = None


def guess_kind(values: Values, kinds: Kinds, forced: bool = False) -> Kind:
    """The kind of a batch of values that is judged on its own. Under a text metric, strings are then always text."""
    return reading_of(values[:1000], kinds, forced, means_text=True).kind


def reading_of(values: Values, kinds: Kinds, forced: bool = False, means_text: bool = False) -> Reading:
    """How a metric reads the values. Raises InputError if it cannot, or if two readings are about as likely.

    Args:
        forced: The user named the one kind, so even an unlikely reading is tried.
        means_text: Strings are text, if the metric takes that, whatever they spell.
    """
    form = form_of(values)
    if form == "text":
        if kinds == ("text",) or (means_text and kinds and "text" in kinds):
            return Reading("text")
        form = written_form(values)
        if reading := _of_strings(values, form, kinds, forced):
            return reading
    readings = [kind for kind in _READINGS[form] if kinds is None or kind in kinds]
    if form == "sparse vectors" and not forced and (entries := sparse.entries_of(values, {})).filled.any():
        is_dense = entries.is_dense[entries.filled].all()
        readings = [kind for kind in readings if kind == "vector" or not is_dense]
    if form == "lists of floats" and kinds and "set" in kinds:
        readings = ["bits"] if "bits" in kinds and _are_float_bits(values) else []
    if forced and kinds and form == "values of another type":
        readings = [kind for kind in kinds if kind == "text"]
    if not readings:
        nouns = [_NOUNS[kind] for kind in kinds or _NOUNS if kind in _NOUNS] or ["sparse vectors"]
        advice = CURVE_BY if form == "numbers" and kinds == ("curve",) else "choose another --metric or --column"
        raise InputError(f"cannot read {form} as {' or '.join(nouns)}: {advice}")
    if forced:
        return Reading(readings[0])
    if form in _WHOLE_NUMBERS and kinds is None:
        return _without_metric(Traits(values), readings[0])
    if form in _WHOLE_NUMBERS and kinds and "set" in kinds:
        return _under_overlap(Traits(values), form, readings)
    if readings[0] == "curve" and form in (*_WHOLE_NUMBERS, "lists of floats"):
        return _flat_curves(values)
    return Reading(readings[0])


def _of_strings(values: Values, form: Form, kinds: Kinds, forced: bool) -> Reading | None:
    """None if the strings are read just as the lists that they spell."""
    if form == "lists cut short":
        raise InputError(f"{CUT_SHORT}; or pass --kind text")
    if kinds and "text" not in kinds:
        kind = next(kind for kind in _READINGS["text"] if kind in kinds)
        if kind == "curve" and not forced and form == "numbers":
            raise InputError(f"cannot read numbers as curves: {CURVE_BY}")
        if form == "sparse vectors":
            return None
        return _flat_curves(values) if kind == "curve" and not forced and form != "lists of lists" else Reading(kind)
    if form in ("text", "numbers", "nothing"):
        return _of_words(texts_of(values), kinds is None or "bits" in kinds)
    cells = texts_of(values)
    is_bare = written_form(values, bracketed=True) != form
    if (kinds or is_bare) and 10 * sum(form_of_text(cell, bracketed=False) == "text" for cell in cells) > len(cells):
        return Reading("text")
    if not kinds and is_bare and form == "lists of floats" and len(cells) > 1 and not Traits(values[:50]).is_even:
        return Reading("text", "its lines of numbers differ in length, and are compared as words; see --metric")
    if kinds and (form == "lists of lists" or (form == "lists of floats" and not _are_float_bits(values))):
        return Reading("text", f"its lists of numbers are compared as words; pass {_AS_VECTORS}, or frechet for curves")
    if form == "lists of integers" and is_bare:
        # Bare integers are as likely the words of a transaction or an address.
        traits = Traits(values)
        if traits.length < 4 or not (traits.are_bits or (traits.are_counts if kinds else traits.are_likely_vectors)):
            warns = kinds is None and traits.is_even and traits.length >= 4
            return Reading("text", f"its numbers are compared as words; pass {_AS_VECTORS}" if warns else None)
    return None


def _of_words(cells: list[str], may_be_bits: bool) -> Reading:
    if may_be_bits and bits.are_digits(cells):
        return Reading("bits")
    if may_be_bits and cells and all(map(_HEX.fullmatch, cells)) and not "".join(cells).isdigit():
        shortest = min(map(len, cells))
        if shortest > _LONGEST_DIGEST + 2:
            return Reading("bits")
        if shortest >= 16:
            return Reading("text", "its hex strings are compared as text; to compare their bits pass --kind bits")
    return Reading("text")


def _are_float_bits(values: Values) -> bool:
    traits = Traits(values)
    return traits.are_bits and traits.least < traits.most


def _without_metric(traits: Traits, likeliest: Kind) -> Reading:
    if likeliest == "vector":
        are_bits = traits.are_bits and traits.least < traits.most
        return Reading("vector", "its zeros and ones are vectors; for bits pass --metric jaccard" if are_bits else None)
    if traits.are_bits:
        raise InputError(
            f"zeros and ones may be bits or vectors: pass --metric jaccard or hamming for bits, or {_AS_VECTORS}"
        )
    if traits.are_likely_vectors:
        raise InputError(
            f"equally long lists of integers that {'are negative' if traits.least < 0 else 'repeat'} may be vectors, "
            f"sets or packed bits: pass {_AS_VECTORS}, --kind set for sets, or --kind bits"
        )
    return _sets(traits)


def _under_overlap(traits: Traits, form: Form, readings: list[Kind]) -> Reading:
    """For a metric of sets, which may take bits too."""
    is_typed = traits.dtype in (np.uint8, np.bool_) or (traits.dtype == np.int8 and traits.least < 0)
    are_bytes = is_typed and (form != "lists of integers" or (traits.may_be_vectors and traits.length >= 8))
    if "bits" in readings and (traits.are_bits or (are_bytes and not traits.is_narrow)):
        warning = f"its signed bytes are read as packed bits; pass {_AS_VECTORS}"
        return Reading("bits", warning if traits.least < 0 else None)
    if traits.are_bits or traits.are_counts or (are_bytes and traits.is_narrow):
        raise InputError(
            "these rows of small integers look like counts, which as sets of their values would make unrelated rows "
            f"alike: pass {_AS_VECTORS}, --kind bits for packed bytes, or --kind set for tokens"
        )
    return _sets(traits)


def _sets(traits: Traits) -> Reading:
    warning = f"its equally long lists are read as sets, without order or repeats; pass {_AS_VECTORS}, or --kind set"
    warns = traits.may_be_vectors and (traits.repeating >= 0.5 or traits.are_likely_vectors)
    return Reading("set", warning if warns else None)


def _flat_curves(values: Values) -> Reading:
    traits = Traits(values[:20])
    warns = traits.is_even and traits.length in (2, 3)
    return Reading("curve", f"each row is a curve of only {traits.length} numbers; {CURVE_BY}" if warns else None)


def fits(values: Values, kinds: Kinds) -> bool:
    """Whether a user could mean this column without naming it. Single numbers and nested values never fit."""
    form = form_of(values)
    if form == "text":
        cells = texts_of(values)
        # Shorter than this, it is more likely a year or a count.
        if kinds == ("bits",) and 2 * sum(len(cell) >= 8 and bool(_HEX.fullmatch(cell)) for cell in cells) > len(cells):
            return True
        form = written_form(values, bracketed=kinds is None or "text" in kinds)
        if kinds and "text" in kinds:
            return form not in ("nothing", "numbers", "lists of floats", "lists cut short", "lists of lists")
    if form in ("nothing", "empty lists", "numbers", "values of another type", "nested values", "sparse vectors"):
        return False
    if kinds is None:
        return True
    if form in ("text", "lists of strings"):
        return "set" in kinds or (form == "text" and "text" in kinds)
    if form == "lists of floats":
        return "vector" in kinds or "curve" in kinds
    return any(kind in kinds for kind in _READINGS[form])
