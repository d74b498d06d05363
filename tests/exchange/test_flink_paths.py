"""Before it starts a job, Flink's optimiser walks every path through the graph, so their number must stay small."""

import functools

import apache_beam as beam
import pytest
from apache_beam.pipeline import PipelineVisitor

import beamjoin
from beamjoin import cli, runner

FLAGS = ["--runner=PortableRunner", "--num_workers=2"]
EVERYTHING = "--column=name --metric=tfidf --threshold=0.5 --estimator=counted --audit=9 -o out.csv --stats=s.json"


class Steps(PipelineVisitor, list):
    def visit_transform(self, step):
        self.append(step)


def most_paths(pipeline, to=None):
    pipeline.visit(steps := Steps())
    makers = {output: step for step in steps for output in step.outputs.values()}

    @functools.cache
    def paths(step):
        inputs = [*step.inputs, *(side.pvalue for side in step.side_inputs)]
        return sum(paths(makers[each]) for each in inputs if each in makers) or 1

    return max(map(paths, steps)) if to is None else paths(makers[to])


@pytest.mark.parametrize(
    ("command", "most"),
    [
        ("join a.csv a.csv --top=3 --one-to-one --keep-unmatched --carry=price", 70_000),
        ("cluster a.csv --carry=price", 8000),
        ("dedup a.csv --against=a.csv --keep=max:price --removed=removed.csv", 36_000),
    ],
)
def test_the_most_branched_jobs_have_few_paths(command, most, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("id,name,price\n1,Acme,3\n")
    pipeline = runner.new_pipeline([*FLAGS, f"--temp_location={tmp_path}", "--experiments=beamjoin_shrink=1"])
    cli.build(pipeline, [*command.split(), *EVERYTHING.split(), "--report=r.html", "--bad-rows=bad.csv"])
    assert 100 < most_paths(pipeline) <= most


@pytest.mark.parametrize(
    ("transform", "most"), [(beamjoin.SimilarityJoin, 35), (beamjoin.Cluster, 50), (beamjoin.Deduplicate, 60)]
)
def test_each_transform_in_a_chain_multiplies_the_paths_by_little(transform, most):
    pipeline = runner.new_pipeline(FLAGS)
    result = pipeline | beam.Impulse() | beam.Map(lambda _: (1, "a")) | transform(beamjoin.Jaccard(0.8))
    assert 10 < most_paths(result.pipeline, result) <= most
