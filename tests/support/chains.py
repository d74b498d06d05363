"""A chain and a fork of the three transforms, with the answer worked out by hand. Every runner must give it."""

import ast
import uuid
from pathlib import Path

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions

import beamjoin

GROUPS, WIDTH = 30, 256
#: Groups of four on a line: at 0, 0, 2 and 5 from the group's start. They are wide enough to need scratch files.
ROWS = [(4 * g + k, np.pad([100.0 * g + at], (0, WIDTH))) for g in range(GROUPS) for k, at in enumerate((0, 0, 2, 5))]


def near(radius, transform, **options):
    return transform(beamjoin.L1(radius), recall=1, **options)


def as_point(number):
    return number, np.pad([float(number)], (0, WIDTH))


def chain(pipeline):
    """Each transform reads what the one before it gave."""
    kept = pipeline | beam.Create(ROWS) | near(1, beamjoin.Deduplicate)
    pairs = kept | near(3, beamjoin.SimilarityJoin)
    clusters = pairs | beam.Map(lambda pair: as_point(pair.right_id)) | near(1, beamjoin.Cluster)
    return {"clusters": clusters}


def joins(pipeline):
    pairs = pipeline | beam.Create(ROWS) | "First" >> near(0, beamjoin.SimilarityJoin)
    return {"pairs": pairs | beam.Map(lambda pair: as_point(pair.right_id)) | near(4, beamjoin.SimilarityJoin)}


def fork(pipeline):
    """All three read one PCollection, and two of them meet again."""
    rows = pipeline | beam.Create(ROWS)
    kept = rows | near(2, beamjoin.Deduplicate)
    return {"clusters": rows | near(3, beamjoin.Cluster), "pairs": (kept, rows) | near(0, beamjoin.SimilarityJoin)}


STARTS = range(0, 4 * GROUPS, 4)
EXPECTED = {
    chain: {"clusters": [(first + k, first + 2) for first in STARTS for k in (2, 3)]},
    joins: {"pairs": [(first + 1, first + 5, 4.0) for first in STARTS[:-1]]},
    fork: {
        "clusters": [(first + k, first) for first in STARTS for k in range(4)],
        "pairs": [(first + a, first + b, 0.0) for first in STARTS for a, b in ((0, 0), (0, 1), (3, 3))],
    },
}


def save(rows, folder):
    Path(folder, uuid.uuid4().hex).write_text(repr([tuple(row) for row in rows]))


def results(flags, folder, build):
    """The sorted rows of each PCollection that ``build`` names."""
    with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
        outputs = build(pipeline)
        for name, rows in outputs.items():
            (folder / name).mkdir(parents=True)
            rows | f"Batch {name}" >> beam.BatchElements(1000, 1000) | f"Save {name}" >> beam.Map(save, folder / name)
    saved = {name: [path.read_text() for path in (folder / name).iterdir()] for name in outputs}
    return {
        name: sorted((row for text in texts for row in ast.literal_eval(text)), key=repr)
        for name, texts in saved.items()
    }


def check(flags, folder, build):
    assert results(flags, folder, build) == {name: sorted(rows, key=repr) for name, rows in EXPECTED[build].items()}
