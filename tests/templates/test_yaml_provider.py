from pathlib import Path

import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.yaml import main, yaml_provider
from apache_beam.yaml.yaml_transform import YamlTransform

TEMPLATE = Path(__file__).parents[2] / "templates" / "yaml"
SELF_JOIN = """
type: chain
transforms:
  - type: Create
    config:
      elements: [{id: 1, place: [0.0, 0.0]}, {id: 2, place: [3.0, 4.0]}, {id: 3, place: [30.0, 40.0]}]
  - type: SimilarityJoin
    config: {metric: l2, radius: 5, recall: 1, field: FIELD}
"""
MATCHING = """
type: composite
transforms:
  - {type: Create, name: A, config: {elements: [{id: 1, name: Zoë C++}, {id: 2, name: Zoë C}, {id: 3, name: Ann}]}}
  - {type: Create, name: B, config: {elements: [{id: x, name: Zoe C++}, {id: z, name: Zoe C+}]}}
  - type: SimilarityJoin
    input: {left: A, right: B}
    config: {metric: levenshtein, radius: 2, recall: 1, field: name, ignore_accents: true, keep_punctuation: true,
             top: 2, one_to_one: true, keep_unmatched: true}
output: SimilarityJoin
"""


def transform(text):
    providers = yaml_provider.merge_providers(yaml_provider.load_providers(str(TEMPLATE / "provider.yaml")))
    return YamlTransform(text, providers=providers)


def self_join(field):
    return transform(SELF_JOIN.replace("FIELD", field))


def test_the_example_matches_two_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main.run([f"--yaml_pipeline_file={TEMPLATE / 'example.yaml'}", "--runner=FnApiRunner"])
    rows = [row for path in tmp_path.glob("matches-*.parquet") for row in pq.read_table(path).to_pylist()]
    assert sorted((row["left_id"], row["right_id"]) for row in rows) == [("c1", 7), ("c2", 8)]
    assert all(0.6 <= row["score"] < 1 for row in rows)


def test_one_input_is_joined_with_itself(pipeline):
    with pipeline:
        assert_that(pipeline | self_join("place"), equal_to([(1, 2, 5.0)]))


def test_the_options_for_text_and_for_matching(pipeline):
    with pipeline:
        assert_that(pipeline | transform(MATCHING), equal_to([(1, "x", 0.0), (2, "z", 1.0), (3, None, None)]))


def test_a_missing_field_is_named(pipeline):
    with pytest.raises(ValueError, match="no column 'spot'; its columns are 'id', 'place'"):
        pipeline | self_join("spot")
