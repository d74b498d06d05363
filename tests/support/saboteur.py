"""Makes one shuffle of a pipeline lose an element."""

import apache_beam as beam
from joining import outputs

from beamjoin import runner
from beamjoin.errors import LostDataError

SHUFFLES = (beam.GroupByKey, beam.CoGroupByKey, beam.CombineGlobally, beam.CombinePerKey, beam.Reshuffle)
lost = []


def all_but_the_first(element):
    if lost:
        yield element
    else:
        lost.append(element)


class Saboteur:
    """Notes each input of each shuffle while a pipeline is built, and makes the one named `victim` lose an element."""

    def __init__(self, monkeypatch):
        self.seen, self.victim, self._inside = [], None, False
        apply = beam.Pipeline.apply

        def watched(pipeline, transform, inputs=None, label=None):
            if self._inside or not isinstance(transform, SHUFFLES):
                return apply(pipeline, transform, inputs, label)
            self._inside = True
            name = f"{pipeline._current_transform().full_label}/{label or transform.label}"
            if isinstance(inputs, beam.PCollection):
                inputs = self._tapped(inputs, name)
            else:
                inputs = {tag: self._tapped(side, f"{name}[{tag}]") for tag, side in inputs.items()}
            result = apply(pipeline, transform, inputs, label)
            self._inside = False
            return result

        monkeypatch.setattr(beam.Pipeline, "apply", watched)

    def _tapped(self, collection, name):
        self.seen.append(name)
        if name != self.victim:
            return collection
        return collection | "Lose" >> beam.FlatMap(all_but_the_first).with_output_types(collection.element_type)


def check_every_shuffle(monkeypatch, build, least, only=""):
    """Each shuffle of `build()`'s pipeline with this in its name fails the job if it loses an element."""
    saboteur, noticed = Saboteur(monkeypatch), []
    build()
    names = [name for name in saboteur.seen if only in name]
    for saboteur.victim in names:
        lost.clear()
        try:
            outputs(build(), runner.run)
        except LostDataError:
            noticed.append(saboteur.victim)
        assert noticed[-1:] == [saboteur.victim] or not lost, f"{saboteur.victim} lost an element in silence"
    assert len(noticed) >= least
